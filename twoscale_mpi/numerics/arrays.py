"""Aliases for the common array types, ranges of indices, and the array sizes for which an FFT is fast."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # The values are float64.
Singles = NDArray[np.float32]
Counts = NDArray[np.int32]
Ids = NDArray[np.int64]
Indices = NDArray[np.uint32]  # These are unsigned, so that a kernel need not check for a negative index.

_MAX_FACTORS_OF_3 = 3
_MAX_FACTORS_OF_5 = 6


def expand_ranges(starts: Ids, stops: Ids) -> tuple[Ids, Ids]:
    """Returns, for each integer in each of these ranges, the number of its range and the integer itself."""
    lengths = np.maximum(stops - starts, 0)
    ranges = np.repeat(np.arange(len(starts)), lengths)
    return ranges, np.arange(len(ranges)) - (np.cumsum(lengths) - lengths - starts)[ranges]


def fast_fft_size(min_size: int) -> int:
    """Returns the smallest even size 2^k 3^i 5^j that is at least `min_size`, with i and j limited as above."""
    sizes = []
    for i in range(_MAX_FACTORS_OF_3 + 1):
        for j in range(_MAX_FACTORS_OF_5 + 1):
            odd_part = 3**i * 5**j
            min_even_part = (min_size + odd_part - 1) // odd_part
            k = max((min_even_part - 1).bit_length(), 1)
            sizes.append(odd_part << k)
    return min(sizes)
