"""A run's folder: frames, checkpoints, the index, the reader, users' files and exports."""
