"""A run's folder: writing it safely, resuming from it, and reading it."""
