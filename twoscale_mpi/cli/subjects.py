"""Helpers for the commands that read a run or a user's file: interpreting their flags, and printing their results."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from twoscale_mpi.errors import FINISHED, InputError
from twoscale_mpi.io.inputs.choice import Choice, parse_where
from twoscale_mpi.io.inputs.frames import frame_of_data
from twoscale_mpi.parallel.launch import world_or_root
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.state.frame import Frame


def on_all_ranks(command: Callable[[Namespace, Team], None]) -> Callable[[Namespace], int]:
    """Makes a handler of a command that shares its work among the job's ranks. Without MPI, the root works alone."""

    def handler(options: Namespace) -> int:
        team = world_or_root()
        if team is not None:
            command(options, team)
        return FINISHED

    return handler


def box_and_region_from(options: Namespace) -> tuple[list[float] | None, list[float] | Path | None]:
    """Returns the sides that --box gives, and the bounds or the outline file that --region gives. One is None."""
    if not options.box and not options.region:
        raise InputError(
            f"{options.path} does not say what area it covers. For a survey, add --region X0 X1 Y0 Y1, or --region "
            "with a file of its outline. For a periodic box, add --box L, or --box Lx Ly."
        )
    if options.box and options.region:
        raise InputError("--box and --region cannot be used together. Keep --region, unless the data is periodic.")
    if options.region:
        return None, _parse_region(options.region)
    if len(options.box) > options.dim:
        raise InputError(
            f"--box has {len(options.box)} sides, but the box is {options.dim}D. Give one side L, or in 2D the two "
            "sides Lx Ly. For an area that does not start at 0, use --region X0 X1 Y0 Y1 instead."
        )
    if len(options.box) == 1:
        return [options.box[0]] * options.dim, None
    return list(options.box), None


def _parse_region(words: list[str]) -> list[float] | Path:
    # The bounds may arrive as one quoted word.
    text = " ".join(words)
    try:
        return [float(number) for number in text.split()]
    except ValueError:
        if len(words) > 1:
            raise InputError(
                f"--region {text} is not understood. Give the numbers X0 X1 Y0 Y1 for a rectangle, X0 X1 for a line, "
                "or the name of one file with an outline."
            ) from None
        return Path(text)


def table_selection_from(options: Namespace) -> Choice:
    """Returns what --columns, --where and --crs say of a table."""
    return Choice(options.columns, parse_where(options.where), options.crs)


def read_data_file(options: Namespace, team: Team, R_s: float | None = None, holds: str | None = None) -> Frame:
    """Reads the user's file as a frame, in the box or region that the flags give. This is collective."""
    box, region = box_and_region_from(options)
    return frame_of_data(options.path, box, region, R_s, holds, table_selection_from(options), team)


def format_labelled_lines(rows: dict[str, object], width: int = 18) -> str:
    """Returns one line for each label and its value, with the labels padded to `width` characters."""
    return "\n".join(f"{label:<{width}}{value}" for label, value in rows.items())
