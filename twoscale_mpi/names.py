"""Names that the command line needs before anything heavy is imported."""

PICTURES = ("overview", "state", "density", "mobility", "structure", "pairs", "profile", "series")
