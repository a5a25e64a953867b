"""`twoscale analyze`, `plot`, `movie` and `export`: the commands that share a run's frames among the ranks."""

import json
from argparse import Namespace
from pathlib import Path

from twoscale_mpi.cli.analysis_summary import format_analysis
from twoscale_mpi.cli.subjects import format_labelled_lines, on_all_ranks, read_data_file
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.sources import is_run
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.frame import Frame
from twoscale_mpi.storage.reader import Run, choose_frame, open_run, shared_run

_MIN_FPS = 0.1
_MAX_FPS = 100
_DEFAULT_EXPORT_FORMATS = ("paraview", "ovito")


@on_all_ranks
def analyze(options: Namespace, team: Team) -> None:
    """Prints the measurements of a pattern, and writes them as CSV tables if asked."""
    from twoscale_mpi.analysis import report
    from twoscale_mpi.io.exports.tables import write_csv

    frame, run = _read_frame_and_run(options, team)
    if options.window and run is None:
        raise InputError(
            f"--window averages over the times of a run, but {options.path} is a single file. Leave it out."
        )
    if options.window and _chooses_frame(options):
        raise InputError("--window already chooses the frame, which is its last. Leave out --frame and --time.")
    start, end = options.window or (None, frame.time)
    analysis = report.analyze(frame if run is None else run, start, end, treat_as=options.treat_as)
    summary = analysis.summary()
    tables = analysis.tables() if options.csv else {}

    def write_results() -> None:
        if options.csv:
            write_csv(options.csv / "summary.csv", list(summary), [summary.values()])
        for name, columns in tables.items():
            write_csv(options.csv / f"{name}.csv", list(columns), zip(*columns.values(), strict=True))
        if options.json:
            print(json.dumps(summary, indent=1))
            return
        print(format_analysis(summary))
        if options.csv:
            print(format_labelled_lines({"CSV tables": f"written to {options.csv}"}))

    team.on_root(write_results, is_long=True)


@on_all_ranks
def plot(options: Namespace, team: Team) -> None:
    """Draws one picture of a run or a file, and prints its path."""
    from twoscale_mpi.plots.canvas import format_of, save
    from twoscale_mpi.plots.pictures import picture

    frame, run = _read_frame_and_run(options, team)
    if options.out:
        path = options.out
    elif run is not None:
        path = run.path / "plots" / f"{options.what}.png"
    else:
        path = Path(f"{options.path.stem}-{options.what}.png")
    format_of(path)  # This refuses an unknown suffix before the slow drawing.
    figure = picture(options.what, frame, run, options.zoom)
    team.on_root(lambda: print(save(figure, path)), is_long=True)


@on_all_ranks
def movie(options: Namespace, team: Team) -> None:
    """Makes a movie of a run's frames, and prints its path."""
    from twoscale_mpi.plots.movie import write_movie

    run = _open_on_root(options.path, team)
    choose_frame(run)  # This refuses a run that has no frames.
    if not _MIN_FPS <= options.fps <= _MAX_FPS:
        raise InputError(f"--fps {options.fps:g} is out of range. Give a value from {_MIN_FPS} to {_MAX_FPS}.")
    path = options.out or run.path / "plots" / f"{options.what}.mp4"
    write_movie(run, path, options.what, options.zoom, options.fps, team)
    _print_on_root(str(path), team)


@on_all_ranks
def export(options: Namespace, team: Team) -> None:
    """Writes a run's frames in other programs' formats, and prints the path to open for each format."""
    from twoscale_mpi.io.exports.formats import FORMATS

    run = _open_on_root(options.path, team)
    chosen_frame = choose_frame(run, options.frame, options.time)
    frame_numbers = [chosen_frame] if _chooses_frame(options) else list(range(len(run)))
    formats = options.format or _DEFAULT_EXPORT_FORMATS
    if "hdf5" in formats and len(frame_numbers) < len(run):
        raise InputError(
            "--format hdf5 always writes every frame, so leave out --frame and --time. "
            f"Each single frame is already an HDF5 file, in {run.path / 'frames'}."
        )
    folder = options.out or run.path / "export"
    for name in formats:
        path = FORMATS[name](run, frame_numbers, folder, team)
        _print_on_root(f"{name}: {path}", team)


def _chooses_frame(options: Namespace) -> bool:
    return options.frame is not None or options.time is not None


def _read_frame_and_run(options: Namespace, team: Team) -> tuple[Frame, Run | None]:
    """Returns the frame that the options choose, and its run, which is None for a user's file. This is collective."""
    if not team.on_root(lambda: _names_a_run(options)):
        return read_data_file(options, team, options.R_s, options.holds), None
    if any((options.box, options.region, options.R_s, options.holds, options.columns, options.where, options.crs)):
        raise InputError(
            f"--region, --box, --R_s, --holds, --columns, --where and --crs describe a data file, but {options.path} "
            "is not one. For a run's folder, leave them out; for a file, check its path."
        )
    run = shared_run(_open_on_root(options.path, team), team)
    with team.together():
        return run[choose_frame(run, options.frame, options.time)], run


def _names_a_run(options: Namespace) -> bool:
    if is_run(options.path):
        return True
    # A missing path was probably meant as a run unless the flags are a file's, and its error should say so.
    return not options.path.exists() and not options.box and not options.region


def _open_on_root(path: Path, team: Team) -> Run:
    """Opens a run on the root and sends it to all ranks, so that they see the same frames of a run in progress."""
    return team.on_root(lambda: open_run(path))


def _print_on_root(text: str, team: Team) -> None:
    team.on_root(lambda: print(text))
