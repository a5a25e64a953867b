"""The names that the command line and a case accept. They are listed here so that `--help` imports nothing heavy."""

# Each is the function of that name in model/built_in_responses.py.
BUILT_IN_RESPONSES = ("tanh", "ramp")
# Each has its shape in model/kernels.py, and again for vectors in numerics/pair_weights.py.
BUILT_IN_KERNELS = ("top-hat", "cone", "parabola", "bump")
# Each is "module:class", relative to solvers/continuum.
CONTINUUM_INTEGRATOR_CLASSES = {
    "adaptive": "adaptive:AdaptiveIntegrator",
    "explicit": "adaptive:ExplicitIntegrator",
    "euler": "explicit.euler:EulerIntegrator",
}
CONTINUUM_INTEGRATORS = tuple(CONTINUUM_INTEGRATOR_CLASSES)
# These are Euler-Maruyama steps and kinetic Monte Carlo. running/planning.py gives each its solver.
PARTICLE_INTEGRATORS = ("steps", "jumps")
# These are what `plot` can draw of a run, besides an observable.
PICTURES = (
    "overview",
    "state",
    "density",
    "mobility",
    "structure",
    "pairs",
    "profile",
    "series",
    "coarsening",
    "ripley",
)
