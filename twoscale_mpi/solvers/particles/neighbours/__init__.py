"""Exact neighbour counts for particles that all move at once, from a cell list or from a Verlet list.

Both methods give the counts that the float64 test in `minimum_image` would give if it were applied to every pair.

- The cell list is in `cell_list`. `tiles` and `spans` count the neighbours in it from scratch.
- `verlet` updates the counts of particles that hardly move, with the kernels in `verlet_kernels` and `pair_list`.
  They work on the arrays in `listed`, which are sorted into `columns`, and on `packed` positions.
- `system` holds a rank's particles and drives both methods, between which `costs` chooses.
- For a smooth kernel, `kernel_sums` and `smooth_system` take the place of the counts.

For cell lists, Verlet lists and skins in general, see "Neighbor lists" in the LAMMPS developer guide
(doc/src/Developer_par_neigh.rst in github.com/lammps/lammps).
"""
