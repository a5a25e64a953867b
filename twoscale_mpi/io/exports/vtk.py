"""Writes a frame as a VTK XML file: particles as PolyData (.vtp), and a density as ImageData (.vti).

The arrays are inline base64, because OVITO does not read VTK's appended format.
"""

import base64
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.kinds import COUNT_COLUMNS, DENSITY, DENSITY_COLUMNS, PARTICLES
from twoscale_mpi.storage.files import replacing

_VTK_TYPES = {"f8": "Float64", "i4": "Int32", "i8": "Int64"}
# These limit how much of a frame is in memory at once.
_VALUES_PER_PASS = 2**23
_IDS_PER_CHUNK = 2**20


class _DataArray(NamedTuple):
    """A VTK array, which has one tuple of components for each point or cell. Its values are read as it is written."""

    name: str
    dtype: str
    tuples: int
    components: int
    chunks: Iterable[NDArray[Any]]


class _Dataset(NamedTuple):
    """A VTK dataset with a single piece."""

    vtk_type: str
    suffix: str
    attributes: str
    piece_attributes: str
    sections: dict[str, list[_DataArray]]


def in_3d(vectors: NDArray[Any]) -> NDArray[Any]:
    """Returns the vectors padded with zeros to three components."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def write_vtk(frame: DistributedFrame, folder: Path, frame_number: int) -> Path:
    """Writes a frame into the subfolder `vtk`, and returns the file's path."""
    dataset = _poly_data(frame) if frame.kind is PARTICLES else _image_data(frame)
    path = folder / "vtk" / f"frame-{frame_number:06d}.{dataset.suffix}"
    with replacing(path) as temporary, open(temporary, "w") as file:
        file.write('<?xml version="1.0"?>\n')
        file.write(
            f'<VTKFile type="{dataset.vtk_type}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        )
        file.write(f"<{dataset.vtk_type} {dataset.attributes}><Piece {dataset.piece_attributes}>\n")
        for section, arrays in dataset.sections.items():
            file.write(f"<{section}>\n")
            for array in arrays:
                _write_array(file, array)
            file.write(f"</{section}>\n")
        file.write(f"</Piece></{dataset.vtk_type}></VTKFile>\n")
    return path


def _write_array(file: TextIO, array: _DataArray) -> None:
    attributes = f'type="{_VTK_TYPES[array.dtype]}" Name="{array.name}" NumberOfComponents="{array.components}"'
    file.write(f'<DataArray {attributes} format="binary">')
    # The data starts with its own length in bytes, as a UInt64.
    byte_count = array.tuples * array.components * np.dtype(array.dtype).itemsize
    pending = byte_count.to_bytes(8, "little")
    for chunk in array.chunks:
        pending += chunk.astype("<" + array.dtype).tobytes()
        # Base64 encodes bytes in groups of three, so a remainder waits for the next chunk.
        encodable = len(pending) - len(pending) % 3
        file.write(base64.b64encode(pending[:encodable]).decode())
        pending = pending[encodable:]
    file.write(f"{base64.b64encode(pending).decode()}</DataArray>\n")


def _poly_data(frame: DistributedFrame) -> _Dataset:
    count = frame.particle_count
    point_data = []
    for name in ("images", *PARTICLES.values, *DENSITY_COLUMNS):
        if name in frame.shapes:
            point_data.append(_particle_array(frame, name, "i4" if name in ("images", *COUNT_COLUMNS) else "f8"))
    # ParaView draws only points that belong to a cell, so one poly-vertex cell lists them all.
    ids = (np.arange(start, min(start + _IDS_PER_CHUNK, count)) for start in range(0, count, _IDS_PER_CHUNK))
    vertices = [
        _DataArray("connectivity", "i8", tuples=count, components=1, chunks=ids),
        _DataArray("offsets", "i8", tuples=1, components=1, chunks=[np.array([count])]),
    ]
    return _Dataset(
        vtk_type="PolyData",
        suffix="vtp",
        attributes="",
        piece_attributes=f'NumberOfPoints="{count}" NumberOfVerts="1"',
        sections={"Points": [_particle_array(frame, "positions", "f8")], "PointData": point_data, "Verts": vertices},
    )


def _particle_array(frame: DistributedFrame, name: str, dtype: str) -> _DataArray:
    is_vector = len(frame.shapes[name]) == 2
    chunks = (in_3d(rows) if is_vector else rows for _, rows in frame.chunks(name))
    return _DataArray(name, dtype, tuples=frame.particle_count, components=3 if is_vector else 1, chunks=chunks)


def _image_data(frame: DistributedFrame) -> _Dataset:
    grid = frame.shapes["density"]
    spacings = [side / cells for side, cells in zip(frame.domain.sides, grid, strict=True)]
    # OVITO needs at least one cell along each of three axes.
    extra_axes = 3 - len(grid)
    extent = " ".join(f"0 {cells}" for cells in [*grid] + [1] * extra_axes)
    spacing = " ".join(map(repr, spacings + [spacings[-1]] * extra_axes))
    origin = " ".join(f"{value:.17g}" for value in [*frame.domain.origin] + [0] * extra_axes)
    fields = [
        _DataArray(name, "f8", tuples=math.prod(grid), components=1, chunks=_lines_along_x(frame, name))
        for name in DENSITY.values
    ]
    return _Dataset(
        vtk_type="ImageData",
        suffix="vti",
        attributes=f'WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}"',
        piece_attributes=f'Extent="{extent}"',
        sections={"CellData": fields},
    )


def _lines_along_x(frame: DistributedFrame, name: str) -> Iterator[NDArray[Any]]:
    """Yields a field's values at each y in turn, because VTK wants x as the faster axis.

    Fields are stored with y as the faster axis. Each pass over the stored rows transposes one band of y.
    """
    shape = frame.shapes[name]
    nx = shape[0]
    ny = shape[1] if len(shape) == 2 else 1
    band_width = max(_VALUES_PER_PASS // nx, 1)
    for start in range(0, ny, band_width):
        band = slice(start, start + band_width)
        # The copy lets the rest of each chunk be freed.
        yield from np.concatenate([rows.reshape(-1, ny)[:, band].copy() for _, rows in frame.chunks(name)]).T
