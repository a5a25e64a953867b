"""Statistics of point patterns.

`pairs` counts the pairs of points by distance. `correlations` turns the counts into the pair correlation, and `ripley`
into Ripley's K, with the edge corrections in `isotropic` and `translation`.

A `survey` is put into a standard position by `alignment`, and records random points with its own `rounding`. With those
and with `envelopes`, `arrangement` tests it for a `trend` and for randomness, and `curves` gives what is drawn.
`summary` gathers what is reported.
"""
