"""trajectory.h5, the *index* of a run: all its frames as single arrays, for other programs.

The index holds no data of its own. It is made of HDF5 virtual datasets, which link to the files in frames/
(https://docs.h5py.org/en/3.14.0/_sources/vds.rst.txt), and it is written anew as frames are added. The same layout can
also be written with the data copied in, as a file that stands alone.

Particle runs follow the H5MD format, version 1.1 (https://www.nongnu.org/h5md/h5md.html). There an *element* is a group
with the datasets `value`, `time` and `step`, each with the frames along its first axis. Continuum runs use such
elements too.
"""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from twoscale_mpi import __version__
from twoscale_mpi.case.schema import Case, value_columns
from twoscale_mpi.case.writing import to_toml
from twoscale_mpi.state.kinds import COUNT_COLUMNS, DENSITY, PARTICLES
from twoscale_mpi.state.source import row_ranges
from twoscale_mpi.storage import files, hdf5
from twoscale_mpi.storage.header import Header
from twoscale_mpi.storage.layout import Layout
from twoscale_mpi.storage.state_file import FORMAT_VERSION, DamagedError, StateFile, Timestamp

_PARTICLE_GROUP = "particles/trajectory"
# Readers of H5MD expect three dimensions, so vectors are padded with zeros.
_PADDED_DIM = 3
# The disk space that is reserved for a copy allows for that padding, and for HDF5's metadata.
_COPY_BYTES_PER_FRAME_BYTE = 1.5
_COPY_METADATA_BYTES = 2**20


class _Series(NamedTuple):
    """One column of the frames, over time.

    Attributes:
        column: Its name in a frame's file.
        frame_shape: Its shape in a frame's file.
        index_shape: Its shape in the index, where the frames are the first axis and vectors are padded.
    """

    column: str
    dtype: str
    frame_shape: tuple[int, ...]
    index_shape: tuple[int, ...]


# Such a function creates the dataset `value` of an element, either as links or as a copy.
_CreateValues = Callable[[h5py.Group, _Series, Layout], None]
# Such a function creates a whole element, given its path in the file.
_AddSeries = Callable[[str, _Series], None]


def read_timestamps(layout: Layout, frame_count: int) -> list[Timestamp]:
    """Returns the time and step of the first `frame_count` frames.

    The index is the quick way to find them. It may lag behind or be lost, and the frames that it lacks are opened.
    """
    timestamps = _indexed_timestamps(layout, frame_count)
    for number in range(len(timestamps), frame_count):
        timestamps.append(StateFile(layout.frame(number)).timestamp)
    return timestamps


def _indexed_timestamps(layout: Layout, max_count: int) -> list[Timestamp]:
    with files.reading(layout.trajectory):
        try:
            with hdf5.open_file(layout.trajectory) as file:
                times = file["frames/time"][:max_count].tolist()
                steps = file["frames/step"][:max_count].tolist()
                return list(map(Timestamp, times, steps))
        except (FileNotFoundError, hdf5.BadContentError):
            return []


def write_index(layout: Layout, header: Header, timestamps: Sequence[Timestamp], copy_to: Path | None = None) -> None:
    """Writes the index of the frames with these timestamps. With `copy_to`, it writes a copy of their data there."""
    if copy_to is None:
        _write_with_links(layout, header, timestamps)
    else:
        _write_with_data(layout, header, timestamps, copy_to)


def _write_with_links(layout: Layout, header: Header, timestamps: Sequence[Timestamp]) -> None:
    # The file is built in memory, because HDF5 does not fail cleanly on a full disk.
    unique_name = files.temporary_path(layout.trajectory).name
    with h5py.File(unique_name, "w", driver="core", backing_store=False) as file:
        _fill_file(file, layout, header, timestamps, _link_values)
        file.flush()
        image = file.id.get_file_image()
    with files.replacing(layout.trajectory) as temporary:
        temporary.write_bytes(image)


def _write_with_data(layout: Layout, header: Header, timestamps: Sequence[Timestamp], path: Path) -> None:
    with files.replacing(path) as temporary:
        frame_bytes = layout.frame(0).stat().st_size
        data_bytes = int(_COPY_BYTES_PER_FRAME_BYTE * len(timestamps) * frame_bytes)
        files.preallocate(temporary, data_bytes + _COPY_METADATA_BYTES)
        with hdf5.open_file(temporary, "w") as file:
            _fill_file(file, layout, header, timestamps, _copy_values)


def _fill_file(
    file: h5py.File, layout: Layout, header: Header, timestamps: Sequence[Timestamp], create_values: _CreateValues
) -> None:
    def add_series(path: str, series: _Series) -> None:
        create_values(_create_element(file, path), series, layout)

    _add_parameters(file, header)
    file["frames/time"] = np.array([timestamp.time for timestamp in timestamps], "f8")
    file["frames/step"] = np.array([timestamp.step for timestamp in timestamps], "i8")
    if header.case.kind is PARTICLES:
        _add_h5md_metadata(file)
        _add_box(file, header.case, len(timestamps))
        _add_particles(header.case, len(timestamps), add_series)
        _add_h5md_units(file)
    else:
        _add_fields(file, header.case, len(timestamps), add_series)


def _add_parameters(file: h5py.File, header: Header) -> None:
    last_job = header.jobs[-1]
    # A path in the case may hold bytes that are not UTF-8, which HDF5 would refuse.
    case_text = to_toml(header.case).encode(errors="backslashreplace").decode()
    file.create_group("parameters").attrs.update(
        case=case_text,
        seed=header.case.seed,
        format_version=FORMAT_VERSION,
        versions=json.dumps(last_job["versions"]),
        ranks=last_job["ranks"],
        writer=last_job["writer"],
    )


def _create_element(file: h5py.File, path: str) -> h5py.Group:
    """Returns a new element that lacks only its `value`. All elements share one `time` and `step`, by hard links."""
    element = file.create_group(path)
    element["time"] = file["frames/time"]
    element["step"] = file["frames/step"]
    return element


def _add_fields(file: h5py.File, case: Case, frame_count: int, add_series: _AddSeries) -> None:
    for column in DENSITY.values:
        add_series(f"fields/{column}", _Series(column, "f8", case.grid, (frame_count, *case.grid)))
    domain = case.domain.geometry
    for axis, start, side, cell_count in zip("xy", domain.origin, domain.sides, case.grid, strict=False):
        cell_centres = start + (np.arange(cell_count) + 0.5) * (side / cell_count)
        file[f"fields/{axis}"] = cell_centres


def _add_h5md_metadata(file: h5py.File) -> None:
    # H5MD asks for strings of fixed length here, which is how h5py stores `np.bytes_`.
    file.create_group("h5md").attrs["version"] = np.array([1, 1], "i4")
    file.create_group("h5md/author").attrs["name"] = np.bytes_("unknown")
    file.create_group("h5md/creator").attrs.update(name=np.bytes_("twoscale_mpi"), version=np.bytes_(__version__))


def _add_box(file: h5py.File, case: Case, frame_count: int) -> None:
    """Adds the box, with its longest side repeated along the padded axes, which are not periodic."""
    padded_axes = _PADDED_DIM - case.domain.dim
    periodic_axes = [*case.domain.geometry.periodic_axes] + [False] * padded_axes
    boundary = np.array(["periodic" if is_periodic else "none" for is_periodic in periodic_axes], "S8")
    sides = list(case.domain.box) + [max(case.domain.box)] * padded_axes
    particles = file.create_group(_PARTICLE_GROUP)
    particles.create_group("box").attrs.update(dimension=np.int32(_PADDED_DIM), boundary=boundary)
    edges = _create_element(file, f"{_PARTICLE_GROUP}/box/edges")
    edges["value"] = np.tile(sides, (frame_count, 1))


def _add_particles(case: Case, frame_count: int, add_series: _AddSeries) -> None:
    N = int(case.population)
    for column, h5md_name, dtype in (("positions", "position", "f8"), ("images", "image", "i4")):
        vectors = _Series(column, dtype, frame_shape=(N, case.domain.dim), index_shape=(frame_count, N, _PADDED_DIM))
        add_series(f"{_PARTICLE_GROUP}/{h5md_name}", vectors)
    for column in value_columns(case):
        dtype = "i4" if column in COUNT_COLUMNS else "f8"
        scalars = _Series(column, dtype, frame_shape=(N,), index_shape=(frame_count, N))
        add_series(f"{_PARTICLE_GROUP}/{column}", scalars)


def _add_h5md_units(file: h5py.File) -> None:
    """Declares Angstrom and ps. The model has no units, but MDAnalysis needs some, and leaves these unconverted."""
    ascii_text = h5py.string_dtype("ascii")
    units = file.create_group("h5md/modules/units")
    units.attrs["version"] = np.array([1, 0], "i4")
    units.attrs.create("system", "MDAnalysis", dtype=ascii_text)  # The SI system has no symbol "Angstrom".
    file["frames/time"].attrs.create("unit", "ps", dtype=ascii_text)
    for element in ("position", "box/edges"):
        file[f"{_PARTICLE_GROUP}/{element}/value"].attrs.create("unit", "Angstrom", dtype=ascii_text)


def _link_values(element: h5py.Group, series: _Series, layout: Layout) -> None:
    """Creates `value` as a virtual dataset. h5py's `VirtualLayout` would do that at many times the cost per frame."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    # HDF5 silently gives the fill value for a frame that it cannot open, so that value must not look like data.
    fill_value = math.nan if series.dtype == "f8" else np.iinfo("i4").min
    properties.set_fill_value(np.array(fill_value, series.dtype))

    frame_count, *padded_shape = series.index_shape
    index_space = h5py.h5s.create_simple(series.index_shape)
    frame_space = h5py.h5s.create_simple(series.frame_shape)
    frame_origin = (0,) * len(series.frame_shape)
    one_block = (1,) * len(series.index_shape)
    for number in range(frame_count):
        index_space.select_hyperslab((number, *frame_origin), one_block, block=(1, *series.frame_shape))
        relative_path = str(layout.frame(number).relative_to(layout.folder))
        properties.set_virtual(index_space, relative_path.encode(), series.column.encode(), frame_space)

    if tuple(padded_shape) != series.frame_shape:
        # The padding links to a dataset in this file (".") that is never written: it reads as 0, and takes no space.
        particle_count, dim = series.frame_shape
        padding_shape = (frame_count, particle_count, _PADDED_DIM - dim)
        zeros = element.file.create_dataset(f"frames/padding/{series.column}", padding_shape, series.dtype)
        index_space.select_hyperslab((0, 0, dim), one_block, block=padding_shape)
        properties.set_virtual(index_space, b".", zeros.name.encode(), h5py.h5s.create_simple(padding_shape))

    datatype = h5py.h5t.py_create(np.dtype(series.dtype))
    h5py.h5d.create(element.id, b"value", datatype, h5py.h5s.create_simple(series.index_shape), dcpl=properties)


def _copy_values(element: h5py.Group, series: _Series, layout: Layout) -> None:
    """Creates `value` as an ordinary dataset, and copies the frames into it a few megabytes at a time."""
    values = element.create_dataset("value", series.index_shape, series.dtype)
    frame_count, *padded_shape = series.index_shape
    padding = [(0, padded - stored) for padded, stored in zip(padded_shape, series.frame_shape, strict=True)]
    for number in range(frame_count):
        frame = StateFile(layout.frame(number))
        if frame.shapes.get(series.column) != series.frame_shape:
            raise DamagedError(frame.path, "it belongs to another run")
        for start, stop in row_ranges(series.frame_shape, 0, series.frame_shape[0]):
            values[number, start:stop] = np.pad(frame.read(series.column, start, stop), padding)
