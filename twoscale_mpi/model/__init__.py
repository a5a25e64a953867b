"""The equations: the response g, the neighbourhoods and linear stability. No MPI and no files."""
