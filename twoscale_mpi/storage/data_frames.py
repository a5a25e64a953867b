"""Tables as pandas data frames. pandas is slow to import, so that waits until one is asked for."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray


def as_data_frame(table: Mapping[str, NDArray[Any]]) -> Any:
    import pandas

    return pandas.DataFrame(table)
