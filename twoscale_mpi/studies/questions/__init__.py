"""What the paper leaves open or only asserts, decided from runs of both solvers."""
