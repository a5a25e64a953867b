"""Many runs at once: sweeps, the paper's figures, scaling."""
