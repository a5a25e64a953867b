"""Kinetic Monte Carlo with synchronous sublattices, which users know as `particles.integrator = "jumps"`.

Each particle jumps at the rate g / dt, by a Gaussian of variance 2 D0 dt on each axis. Only jumps cost anything, so
a pattern in which nearly every particle is still can be followed to very long times. docs/methods/jumps.md describes
the method for users, with its one approximation.

The modules, from the top down:

    solver         advances the run by windows of time, whose lengths `windows` chooses
    planning       fills in a case's defaults, and warns of what will be slow
    subdomain      runs a round on one rank, and exchanges the moves with its neighbours
    decomposition  says which rank owns each column of cells, and which keep ghost copies
    recount        counts all neighbours from scratch, for a new decomposition
    sublattice     is the event loop, with its inputs and outputs in `rounds` and `journal`
    blocks         cuts the box into the blocks that can run at once
    moves          moves one particle, and corrects the counts of the neighbours that `candidates` finds
    local_state    holds the arrays that the kernels work on
    rates          selects the next particle to jump, by sum trees and thinning
    cell_list      stores the particles, in the cells that `cell_grid` defines

`sublattice` and `rates` give the sources.
"""
