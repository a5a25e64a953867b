"""Names for the array types that recur."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float64
Singles = NDArray[np.float32]
Counts = NDArray[np.int32]
Ids = NDArray[np.int64]
Indices = NDArray[np.uint32]  # unsigned, so that a kernel need not check for a negative one
