"""`adaptive` without its implicit method: a third of the memory, and a check on it."""

from twoscale_mpi.continuum.integrators import adaptive


class Method(adaptive.Method):
    has_implicit_method = False
