"""Runs in other programs' formats. Each is written a few rows at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.storage.files import replacing, write_text
from twoscale_mpi.storage.frame import Frame
from twoscale_mpi.storage.index import read_moments, write_index
from twoscale_mpi.storage.layout import Header, Layout
from twoscale_mpi.storage.reader import Run
from twoscale_mpi.storage.tables import write_csv

_PER_PARTICLE = ("n_short", "n_long", "mobility")
_VTK_TYPES = {"f8": "Float64", "i4": "Int32", "i8": "Int64"}


def for_paraview(run: Run, numbers: list[int], folder: Path) -> Path:
    """A VTK XML file for each frame, and the collection that gives their times."""
    entries = [
        f'<DataSet timestep="{float(run.times[number])!r}" file="vtk/{_write_vtk(run[number], folder, number).name}"/>'
        for number in numbers
    ]
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="1.0"><Collection>', *entries]
    write_text(folder / "run.pvd", "\n".join([*lines, "</Collection></VTKFile>\n"]))
    return folder / "run.pvd"


def for_ovito(run: Run, numbers: list[int], folder: Path) -> Path:
    """Particles as one LAMMPS dump, with ids from 1. OVITO reads a density from the VTK files."""
    if run.case.solver == "continuum":
        for number in numbers:
            _write_vtk(run[number], folder, number)
        return folder / "vtk" / "frame-*.vti"
    with replacing(folder / "particles.dump") as temporary, open(temporary, "w") as file:
        for number in numbers:
            frame = run[number]
            thickness = [(-frame.R_s / 2, frame.R_s / 2)] * (3 - len(frame.box))
            bounds = "".join(f"{low!r} {high!r}\n" for low, high in [(0.0, side) for side in frame.box] + thickness)
            file.write(
                f"ITEM: TIME\n{frame.time!r}\nITEM: TIMESTEP\n{frame.step}\n"
                f"ITEM: NUMBER OF ATOMS\n{frame.shapes['positions'][0]}\n"
                f"ITEM: BOX BOUNDS {' '.join(['pp'] * len(frame.box) + ['ff'] * len(thickness))}\n{bounds}"
                f"ITEM: ATOMS id type radius x y z ix iy iz {' '.join(_PER_PARTICLE)}\n"
            )
            for start, (positions, images, *rest) in _together(frame, ("positions", "images", *_PER_PARTICLE)):
                ids = np.arange(start, start + len(positions)) + 1
                table = np.column_stack([ids, _in_3d(positions), _in_3d(images), *rest])
                np.savetxt(file, table, f"%d 1 {frame.R_s / 25:.3g} %.17g %.17g %.17g %d %d %d %d %d %.17g")
    return folder / "particles.dump"


def as_csv(run: Run, numbers: list[int], folder: Path) -> Path:
    for number in numbers:
        frame = run[number]
        names = _PER_PARTICLE if frame.has_particles else ("density", "mobility")
        write_csv(folder / "csv" / f"frame-{number:06d}.csv", [*"xy"[: len(frame.box)], *names], _rows(frame))
    return folder / "csv"


def as_one_file(run: Run, numbers: list[int], folder: Path) -> Path:
    """trajectory.h5 with all the frames in it, instead of linked."""
    layout = Layout(run.path)
    write_index(layout, Header.read(layout), read_moments(layout, len(run)), copy_to=folder / "whole-trajectory.h5")
    return folder / "whole-trajectory.h5"


FORMATS: dict[str, Callable[[Run, list[int], Path], Path]] = {
    "paraview": for_paraview,
    "ovito": for_ovito,
    "csv": as_csv,
    "hdf5": as_one_file,
}


def _together(frame: Frame, names: tuple[str, ...]) -> Iterator[tuple[int, list[NDArray[Any]]]]:
    for chunks in zip(*map(frame.chunks, names), strict=True):
        yield chunks[0][0], [rows for _, rows in chunks]


def _rows(frame: Frame) -> Iterator[tuple[Any, ...]]:
    names = ("positions", *_PER_PARTICLE) if frame.has_particles else ("density", "mobility")
    for start, columns in _together(frame, names):
        if frame.has_particles:
            columns = [*columns[0].T, *columns[1:]]
        else:
            cells = np.indices(columns[0].shape) + 0.5
            cells[0] += start
            steps = np.divide(frame.box, frame.shapes["density"])
            columns = [*(index * step for index, step in zip(cells, steps, strict=True)), *columns]
        yield from zip(*(column.ravel() for column in columns), strict=True)


def _in_3d(vectors: NDArray[Any]) -> NDArray[Any]:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


class _Array(NamedTuple):
    section: str
    name: str
    dtype: str
    shape: tuple[int, int]  # tuples, components
    write: Callable[[BinaryIO], None]


def _write_vtk(frame: Frame, folder: Path, number: int) -> Path:
    if frame.has_particles:
        kind, suffix, count = "PolyData", "vtp", frame.shapes["positions"][0]
        whole, piece, arrays = "", f'NumberOfPoints="{count}" NumberOfVerts="1"', _particle_arrays(frame)
    else:
        kind, suffix, grid = "ImageData", "vti", frame.shapes["density"]
        extent = " ".join(f"0 {cells}" for cells in (*grid, 0, 0)[:3])
        steps = [side / cells for side, cells in zip(frame.box, grid, strict=True)]
        whole = f'WholeExtent="{extent}" Origin="0 0 0" Spacing="{" ".join(map(repr, (steps + steps[-1:] * 2)[:3]))}"'
        piece, arrays = f'Extent="{extent}"', [_field_array(frame, name) for name in ("density", "mobility")]
    sizes = [math.prod(array.shape) * np.dtype(array.dtype).itemsize for array in arrays]
    sections: dict[str, str] = {}
    for n, array in enumerate(arrays):
        sections[array.section] = sections.get(array.section, "") + (
            f'<DataArray type="{_VTK_TYPES[array.dtype]}" Name="{array.name}" NumberOfComponents="{array.shape[1]}" '
            f'format="appended" offset="{sum(sizes[:n]) + 8 * n}"/>\n'
        )
    path = folder / "vtk" / f"frame-{number:06d}.{suffix}"
    with replacing(path) as temporary, open(temporary, "wb") as file:
        file.write(
            '<?xml version="1.0"?>\n'
            f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f"<{kind} {whole}><Piece {piece}>\n".encode()
            + "".join(f"<{name}>\n{content}</{name}>\n" for name, content in sections.items()).encode()
            + f'</Piece></{kind}>\n<AppendedData encoding="raw">_'.encode()
        )
        for array, size in zip(arrays, sizes, strict=True):
            file.write(size.to_bytes(8, "little"))
            end = file.tell() + size
            array.write(file)
            file.seek(end)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
    return path


def _particle_arrays(frame: Frame) -> list[_Array]:
    count = frame.shapes["positions"][0]

    def array(section: str, name: str, dtype: str, shape: tuple[int, int], chunks: Iterable[NDArray[Any]]) -> _Array:
        return _Array(
            section,
            name,
            dtype,
            shape,
            lambda file: file.writelines(c.astype("<" + dtype).tobytes() for c in chunks),
        )

    def stored(name: str) -> Iterator[NDArray[Any]]:
        return (_in_3d(rows) if rows.ndim == 2 else rows for _, rows in frame.chunks(name))

    ids = (np.arange(start, min(start + 2**20, count)) for start in range(0, count, 2**20))
    return [
        array("Points", "positions", "f8", (count, 3), stored("positions")),
        array("PointData", "images", "i4", (count, 3), stored("images")),
        *(
            array("PointData", name, "f8" if name == "mobility" else "i4", (count, 1), stored(name))
            for name in _PER_PARTICLE
        ),
        array("Verts", "connectivity", "i8", (count, 1), ids),
        array("Verts", "offsets", "i8", (1, 1), [np.array([count])]),
    ]


def _field_array(frame: Frame, name: str) -> _Array:
    grid = frame.shapes[name]

    def write(file: BinaryIO) -> None:
        origin = file.tell()
        for start, rows in frame.chunks(name):
            for j, along_x in enumerate(rows.reshape(len(rows), -1).T):  # in VTK, x varies fastest
                file.seek(origin + 8 * (j * grid[0] + start))
                file.write(along_x.astype("<f8").tobytes())

    return _Array("CellData", name, "f8", (math.prod(grid), 1), write)
