"""Runs in other programs' formats. Each is written a few rows at a time."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.exports.tables import write_csv
from twoscale_mpi.exports.vtk import in_3d, write_vtk
from twoscale_mpi.kinds import DENSITY, PARTICLES
from twoscale_mpi.storage.files import replacing, write_text
from twoscale_mpi.storage.frame import Frame, points_of
from twoscale_mpi.storage.index import read_moments, write_index
from twoscale_mpi.storage.layout import Header, Layout
from twoscale_mpi.storage.reader import Run


def for_paraview(run: Run, numbers: list[int], folder: Path) -> Path:
    """A VTK XML file for each frame, and the collection that gives their times."""
    entries = [
        f'<DataSet timestep="{float(run.times[number])!r}" file="vtk/{write_vtk(run[number], folder, number).name}"/>'
        for number in numbers
    ]
    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="1.0"><Collection>', *entries]
    write_text(folder / "run.pvd", "\n".join([*lines, "</Collection></VTKFile>\n"]))
    return folder / "run.pvd"


def for_ovito(run: Run, numbers: list[int], folder: Path) -> Path:
    """Particles as one LAMMPS dump, with ids from 1. OVITO reads a density from the VTK files."""
    if run.case.kind is DENSITY:
        for number in numbers:
            write_vtk(run[number], folder, number)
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
                f"ITEM: ATOMS id type radius x y z ix iy iz {' '.join(PARTICLES.values)}\n"
            )
            for start, (positions, images, *rest) in _together(frame, ("positions", "images", *PARTICLES.values)):
                ids = np.arange(start, start + len(positions)) + 1
                table = np.column_stack([ids, in_3d(positions), in_3d(images), *rest])
                np.savetxt(file, table, f"%d 1 {frame.R_s / 25:.3g} %.17g %.17g %.17g %d %d %d %d %d %.17g")
    return folder / "particles.dump"


def as_csv(run: Run, numbers: list[int], folder: Path) -> Path:
    for number in numbers:
        frame = run[number]
        write_csv(
            folder / "csv" / f"frame-{number:06d}.csv", [*"xy"[: len(frame.box)], *frame.kind.values], _rows(frame)
        )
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
    for (places, _), (_, values) in zip(points_of(frame), _together(frame, frame.kind.values), strict=True):
        yield from zip(*places.T, *(column.ravel() for column in values), strict=True)
