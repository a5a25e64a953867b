"""The array types that recur, and the sizes that suit a transform."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float64
Singles = NDArray[np.float32]
Counts = NDArray[np.int32]
Ids = NDArray[np.int64]
Indices = NDArray[np.uint32]  # unsigned, so that a kernel need not check for a negative one


def fast_size(least: int) -> int:
    """The next even size with no prime factor above 5."""
    odd_parts = (3**i * 5**j for i in range(4) for j in range(7))
    return min(odd * 2 ** max((-(-least // odd) - 1).bit_length(), 1) for odd in odd_parts)
