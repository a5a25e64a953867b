"""Exports a run for ParaView, for OVITO, as CSV or as a single HDF5 file.

Each exporter is collective. It takes the run, the numbers of the frames, the output folder and the team, and returns
the path that the user should open. Frames are read and written in chunks of rows, so no rank holds a whole one.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from twoscale_mpi.case.schema import value_columns
from twoscale_mpi.domain.raster import cells_inside
from twoscale_mpi.io.exports.vtk import in_3d, write_vtk
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.parallel.round_robin import map_round_robin, write_in_order
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import distributed
from twoscale_mpi.state.kinds import COUNT_COLUMNS, DENSITY
from twoscale_mpi.storage.files import replacing, write_text
from twoscale_mpi.storage.header import Header
from twoscale_mpi.storage.index import read_timestamps, write_index
from twoscale_mpi.storage.layout import Layout
from twoscale_mpi.storage.reader import Run

_LINES_PER_CHUNK = 2**15
_DRAWN_RADII_PER_R_S = 25  # OVITO draws a particle as a sphere whose radius is R_s divided by this.


class _Chunk(NamedTuple):
    """A range of rows of one frame. A row is a particle, or all the cells at one x."""

    frame_number: int
    start: int
    stop: int


def export_paraview(run: Run, frame_numbers: list[int], folder: Path, team: Team) -> Path:
    """Writes a VTK XML file for each frame, and a ParaView collection (.pvd) that gives their times."""
    file_names = _write_vtk_files(run, frame_numbers, folder, team)
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="1.0"><Collection>']
    for number, name in sorted(file_names.items()):
        lines.append(f'<DataSet timestep="{float(run.times[number])!r}" file="vtk/{name}"/>')
    lines.append("</Collection></VTKFile>\n")
    path = folder / "run.pvd"
    team.on_root(lambda: write_text(path, "\n".join(lines)))
    return path


def _write_vtk_files(run: Run, frame_numbers: list[int], folder: Path, team: Team) -> dict[int, str]:
    """Writes a VTK file for each frame, and returns the files' names by frame number."""

    def write_frame(number: int) -> str:
        return write_vtk(distributed(run[number]), folder, number).name

    file_names = map_round_robin(team, frame_numbers, write_frame)
    return dict(zip(frame_numbers, file_names, strict=True))


def export_ovito(run: Run, frame_numbers: list[int], folder: Path, team: Team) -> Path:
    """Writes particles as one LAMMPS dump file, and a density as VTK files."""
    if run.case.kind is DENSITY:
        _write_vtk_files(run, frame_numbers, folder, team)
        return folder / "vtk" / "frame-*.vti"

    shape = (int(run.case.population),)
    chunks = [chunk for number in frame_numbers for chunk in _chunks(number, shape)]
    path = folder / "particles.dump"
    write_in_order(team, chunks, lambda chunk: _dump_lines(run, chunk), lambda: _file_writer(path))
    return path


def _dump_lines(run: Run, chunk: _Chunk) -> bytes:
    frame = distributed(run[chunk.frame_number])
    ids = np.arange(chunk.start, chunk.stop) + 1  # LAMMPS counts from 1.
    positions = frame.read("positions", chunk.start, chunk.stop)
    images = frame.read("images", chunk.start, chunk.stop)
    values = [frame.read(name, chunk.start, chunk.stop) for name in value_columns(run.case)]
    table = np.column_stack([ids, in_3d(positions), in_3d(images), *values])
    radius = frame.R_s / _DRAWN_RADII_PER_R_S
    # The columns are those that the header names. Every particle has type 1.
    value_formats = " ".join("%d" if name in COUNT_COLUMNS else "%.17g" for name in value_columns(run.case))
    text = _format_rows(f"%d 1 {radius:.3g} %.17g %.17g %.17g %d %d %d {value_formats}\n", table)
    if chunk.start == 0:
        text = _dump_header(frame, value_columns(run.case)) + text
    return text.encode()


def _dump_header(frame: DistributedFrame, value_names: tuple[str, ...]) -> str:
    # A dump is always 3D. An axis is periodic ("pp") or fixed ("ff"), as the thin extra ones are.
    domain = frame.domain
    extra_axes = 3 - domain.dim
    boundaries = ["pp" if is_periodic else "ff" for is_periodic in domain.periodic_axes] + ["ff"] * extra_axes
    bounds = [(low, low + side) for low, side in zip(domain.origin.tolist(), domain.sides, strict=True)]
    bounds += [(-frame.R_s / 2, frame.R_s / 2)] * extra_axes
    bounds_lines = "".join(f"{low!r} {high!r}\n" for low, high in bounds)
    return (
        f"ITEM: TIME\n{frame.time!r}\n"
        f"ITEM: TIMESTEP\n{frame.step}\n"
        f"ITEM: NUMBER OF ATOMS\n{frame.particle_count}\n"
        f"ITEM: BOX BOUNDS {' '.join(boundaries)}\n{bounds_lines}"
        f"ITEM: ATOMS id type radius x y z ix iy iz {' '.join(value_names)}\n"
    )


def export_csv(run: Run, frame_numbers: list[int], folder: Path, team: Team) -> Path:
    """Writes a CSV file for each frame, with a line for each particle, or each cell within any walls."""
    csv_folder = folder / "csv"
    # Each rank writes whole frames while there are enough for all. The ranks share each of the remaining frames.
    unshared_count = len(frame_numbers) // team.size * team.size
    with team.together():
        for number in frame_numbers[team.rank : unshared_count : team.size]:
            _write_csv_frame(run, number, csv_folder, Team())
    for number in frame_numbers[unshared_count:]:
        _write_csv_frame(run, number, csv_folder, team)
    return csv_folder


def _write_csv_frame(run: Run, frame_number: int, folder: Path, team: Team) -> None:
    kind = run.case.kind
    shape = kind.grid(run.case.grid) or (int(run.case.population),)
    column_names = [*"xy"[: run.case.domain.dim], *value_columns(run.case)]
    row_format = ",".join("%d" if name in COUNT_COLUMNS else "%r" for name in column_names) + "\r\n"

    def encode(chunk: _Chunk) -> bytes:
        frame = distributed(run[chunk.frame_number])
        rows = frame.read(kind.column, chunk.start, chunk.stop)
        positions, _ = next(kind.points([(chunk.start, rows)], shape, frame.domain.sides))
        values = [frame.read(name, chunk.start, chunk.stop).ravel() for name in value_columns(run.case)]
        table = np.column_stack([positions, *values])
        if kind is DENSITY and frame.domain.has_walls:
            table[:, : frame.domain.dim] += frame.domain.origin
            table = table[cells_inside(frame.domain, shape, chunk.start, chunk.stop).ravel()]
        text = _format_rows(row_format, table)
        if chunk.start == 0:
            text = ",".join(column_names) + "\r\n" + text
        return text.encode()

    path = folder / f"frame-{frame_number:06d}.csv"
    write_in_order(team, _chunks(frame_number, shape), encode, lambda: _file_writer(path))


def export_hdf5(run: Run, frame_numbers: list[int], folder: Path, team: Team) -> Path:
    """Has the root write a copy of trajectory.h5 that holds the data instead of links. It always has every frame."""
    layout = Layout(run.path)
    path = folder / "whole-trajectory.h5"

    def write_copy() -> None:
        write_index(layout, Header.read(layout), read_timestamps(layout, len(run)), copy_to=path)

    team.on_root(write_copy, is_long=True)
    return path


FORMATS: dict[str, Callable[[Run, list[int], Path, Team], Path]] = {
    "paraview": export_paraview,
    "ovito": export_ovito,
    "csv": export_csv,
    "hdf5": export_hdf5,
}


def _chunks(frame_number: int, shape: tuple[int, ...]) -> list[_Chunk]:
    row_count = shape[0]
    lines_per_row = math.prod(shape[1:])
    rows_per_chunk = max(_LINES_PER_CHUNK // lines_per_row, 1)
    return [
        _Chunk(frame_number, start, min(start + rows_per_chunk, row_count))
        for start in range(0, row_count, rows_per_chunk)
    ]


def _format_rows(row_format: str, table: Floats) -> str:
    # One formatting operation for the whole table is much faster than one for each row.
    table_format = row_format * len(table)
    return table_format % tuple(table.ravel().tolist())


@contextlib.contextmanager
def _file_writer(path: Path) -> Iterator[Callable[[bytes], object]]:
    with replacing(path) as temporary, open(temporary, "wb") as file:
        yield file.write
