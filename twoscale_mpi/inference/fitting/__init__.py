"""Fits the model to tracked animals, by quasi-likelihood.

A step is one animal's move from one frame to the next. Its expected size depends on the mobility g(u) at its start,
where the drive u = a - b rho_s + c rho_l depends on the densities within two radii. A scale is one such radius together
with its coefficient. The modules, in the order in which `fit` uses them:

    steps, screening    Turn the tracks into steps, and leave out those that cannot be used.
    contact             Detects bodies that touch.
    neighbours          Counts the animals around the start of each step.
    control, shifting   Test for any interaction, against copies of the tracks that are shifted in time.
    specification       Says which scales a model has, and which parameters are fixed.
    likelihood, blocks  Evaluate the quasi-likelihood at given radii: pooled, and within blocks of frames.
    scoring             Maximises it, by Fisher scoring.
    radii, profile      Search the radii, by profile likelihood on a coarse grid and then on finer ones.
    selection, shapes   Compare no interaction, one scale, two scales and a smooth scale.
    variation           Finds what else mobility depends on: the animal, the place and the time.
    verdict             Decides from all these how many scales are established, and whether pooling is safe.
    final_model         Chooses the model to report, from the verdict and from any fixed values.
    sandwich, estimates Give its values, with cluster-robust confidence intervals.
    rivals              Widens those to distant radii that fit about as well.
    kernels             Finds which kernel fits best.
    staleness           Detects and corrects the bias from frames that are too far apart.
    parameters          Converts between the likelihood's parameters and the model's.
    advice              Words the warnings.
    diagnostics, result Hold what the user gets.

The steps are divided among the MPI ranks, so whatever sums over them is collective.
"""
