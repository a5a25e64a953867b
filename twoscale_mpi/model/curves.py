"""The built-in responses. Each writes g(u), within [0, 1], into its second argument, which may be the first."""

import numpy as np

from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.elementary import exp
from twoscale_mpi.numerics.jit import kernel


@kernel
def tanh(u: Floats, g: Floats) -> None:
    # (1 + tanh(2u - 1)) / 2, in a form that keeps its precision at g = 1e-20.
    if u.ctypes.data == g.ctypes.data:  # in place, the loop only vectorises when it names one array
        for i in range(len(g)):
            g[i] = 1.0 / (1.0 + exp(2.0 - 4.0 * g[i]))
    else:
        for i in range(len(g)):
            g[i] = 1.0 / (1.0 + exp(2.0 - 4.0 * u[i]))


def ramp(u: Floats, g: Floats) -> None:
    np.clip(u, 0.0, 1.0, out=g)
