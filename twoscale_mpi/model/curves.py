"""The built-in responses: g(u), within [0, 1]. `names.BUILT_IN_RESPONSES` lists them."""

from twoscale_mpi.numerics.elementary import exp
from twoscale_mpi.numerics.jit import formula


@formula
def tanh(u: float) -> float:
    """(1 + tanh(2u - 1)) / 2, in a form that keeps its precision at g = 1e-20."""
    return 1.0 / (1.0 + exp(2.0 - 4.0 * u))


@formula
def ramp(u: float) -> float:
    return min(max(u, 0.0), 1.0)
