"""A user's .npy file, of positions or of a density."""

import logging
import math
import os
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from twoscale_mpi.domain.base import Domain
from twoscale_mpi.errors import InputError, RunError, unreadable
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.storage import files

_WAYS_TO_CHOOSE = 'initial.holds in a case, --holds for a command, or holds= of load_frame: "positions" or "density"'
_OBLONG, _FEW_COLUMNS = 4.0, 20


class NpyArray:
    """Rows are read as they are asked for. A memory map would crash on a failing disk, and follow later edits."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._file = open(path, "rb")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._stamp = self._current_stamp()
            version = np.lib.format.read_magic(self._file)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            self.shape, self._is_by_columns, self.dtype = read(self._file)
            self._offset = self._file.tell()
            if self.dtype.hasobject or self._offset + math.prod(self.shape) * self.dtype.itemsize > self._stamp[0]:
                raise ValueError("it holds Python objects" if self.dtype.hasobject else "it is cut short")
        except OSError as error:
            raise unreadable(path, error) from error
        except (ValueError, EOFError) as error:
            raise InputError(f"{path}: not an array of numbers ({error}). Write it with numpy.save.") from error

    def __getitem__(self, rows: slice) -> Floats:
        count, width = rows.stop - rows.start, math.prod(self.shape[1:])
        with files.reading(self._path):
            if self._is_by_columns:
                values = np.column_stack([self._read(j * self.shape[0] + rows.start, count) for j in range(width)])
                values = values.reshape(count, *self.shape[1:], order="F")
            else:
                values = self._read(rows.start * width, count * width)
            if self._current_stamp() != self._stamp:
                raise RunError(f"{self._path} has been replaced since it was opened. Open it again.")
        return values.reshape(count, *self.shape[1:])

    def _read(self, first: int, count: int) -> Any:
        values = np.zeros(count, self.dtype)
        raw, place = values.view(np.uint8).data, self._offset + first * self.dtype.itemsize
        while raw and (done := os.preadv(self._file.fileno(), [raw], place)):
            raw, place = raw[done:], place + done
        return values

    def _current_stamp(self) -> tuple[int, int]:
        about = os.fstat(self._file.fileno())
        return about.st_size, about.st_mtime_ns


def what_it_holds(
    values: Any,
    name: object,
    domain: Domain,
    holds: str | None,
    grid: tuple[int, ...] | None,
    log: logging.Logger,
) -> str:
    """The name of its column. `holds` is the user's word; `grid` a continuum run's cells, () if not chosen yet."""
    shape, dim = values.shape, domain.dim
    is_real = values.dtype.kind in "fiu" and math.prod(shape) > 0
    fits = {
        "positions": is_real and (shape[1:] == (dim,) or len(shape) == dim == 1),
        # (N, 3) and (2, N) are more likely positions laid out wrongly.
        "density": is_real and len(shape) == dim and (min(shape) > 3 or holds == "density" or shape == grid),
    }
    readings = [kind for kind, does_fit in fits.items() if does_fit and holds in (None, kind)]
    if not readings:
        wanted = {
            "positions": f"positions of shape (N, {dim})",
            "density": f"a density of shape {('(nx,)', '(nx, ny)')[dim - 1]}",
        }
        raise InputError(
            f"{name}: it holds {values.dtype} of shape {shape}. "
            f"Give real numbers: {wanted[holds] if holds else ', or '.join(wanted.values())}."
        )
    cells = np.divide(domain.sides, shape) if readings == ["density"] and not holds and shape != grid else np.ones(1)
    if cells.max() > _OBLONG * cells.min() and shape[-1] <= _FEW_COLUMNS:
        log.warning(
            "%s is read as a density on %d x %d cells, which are far from square. If it is a table of organisms, give "
            "only its columns of x and y.",
            *(name, *shape),
        )
    if len(readings) == 1:
        return readings[0]
    end_of_line = domain.origin[0] + domain.sides[0] + domain.tolerance
    if dim == 1 and grid is not None:
        reason = "this is a continuum run"
    elif dim == 1 and any(
        values[start : min(start + 2**20, shape[0])].max() >= end_of_line for start in range(0, shape[0], 2**20)
    ):
        reason = "as positions some would be outside the box"
    else:
        raise InputError(
            f"{name}: numbers of shape {shape} could be positions or a density. Say which, with {_WAYS_TO_CHOOSE}."
        )
    log.warning(
        "%s is read as a density on %d cells, since %s. To choose, use %s", name, shape[0], reason, _WAYS_TO_CHOOSE
    )
    return "density"
