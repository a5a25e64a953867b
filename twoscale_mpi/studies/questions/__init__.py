"""Six questions that the paper leaves open or only asserts, each decided from runs of both solvers.

`runs` lists the runs, and `measurements` reads them. The questions are the modules `filling`, `coarsening`, `lattice`,
`response_shape`, `continuum_limit` and `kernel_shape`. Each has a function `answer`, a function `draw`, and its
figure's `CAPTION`.

`algebraic.py` is a response g that some runs use. Stored runs record it, so it must not be moved or edited.
"""
