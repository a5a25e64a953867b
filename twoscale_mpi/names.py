"""Names that the command line and a case need before anything heavy is imported."""

BUILT_IN_RESPONSES = ("tanh", "ramp")  # each is the function of that name in model/curves.py
CONTINUUM_INTEGRATORS = ("adaptive", "explicit", "euler")  # each is the module of that name in continuum/integrators/
PARTICLE_INTEGRATORS = ("steps", "jumps")  # planning.py gives each its solver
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
