"""The flags and help of the commands that set the model against field data: `compare` and `fit`."""

from pathlib import Path

from twoscale_mpi.cli.arguments.common import Commands, add_case, add_command, add_data_file_flags, add_json
from twoscale_mpi.cli.arguments.values import positive_integer, positive_number
from twoscale_mpi.names import BUILT_IN_KERNELS


def add_commands(commands: Commands) -> None:
    _add_compare(commands)
    _add_fit(commands)


def _add_compare(commands: Commands) -> None:
    parser = add_command(
        commands,
        "compare",
        handler_module="field",
        summary="test whether the model could have produced a survey",
        description="""
            Tests whether a case (a set of the model's parameters) could have produced a survey (the organisms'
            positions at one time). It simulates the case many times, at the survey's density and up to the case's
            time.end. It then compares the pair correlation function of the survey with those of the simulations, by a
            global envelope test. A case with walls is simulated in its own arena, and --region is then needed only if
            the survey covers a part of it.

            It prints a p-value and a verdict. "Rejected" means that the survey differs from the simulations at the 5%
            level. "Consistent" means that it does not, although other models may fit too. The case must use the same
            unit of length as the survey.
        """,
        examples=["twoscale compare survey.csv mussels.toml --region plot.geojson"],
    )
    parser.add_argument(
        "path", type=Path, metavar="FILE", help="the survey: a table (CSV or xlsx), a GIS file or a NumPy .npy array"
    )
    add_case(parser)
    add_data_file_flags(parser, columns="x and y")
    parser.add_argument(
        "--simulations",
        type=positive_integer,
        default=99,
        metavar="N",
        help="the number of simulations; the smallest possible p-value is 1 / (N + 1) (default: 99)",
    )
    add_json(parser)
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="the picture to write (default: NAME-compare.png in the current folder, for a survey NAME.csv)",
    )


def _add_fit(commands: Commands) -> None:
    parser = add_command(
        commands,
        "fit",
        handler_module="field",
        summary="estimate the model's parameters from tracked animals",
        description="""
            Estimates the model's parameters from tracks: the positions of animals that were all followed at the same
            times. It relates the length of each animal's steps to the number of its neighbours, so every animal in
            view must be in the table. It prints each parameter with a 95% confidence interval, in the tracks' units.

            parameters:
              D0        the greatest diffusivity
              a         the tendency to move when there are no neighbours
              b, R_s    how strongly close neighbours slow an animal, and their radius
              c, R_l    how strongly a crowded wider area speeds it up, and its radius
              noise     the measurement error of a coordinate
        """,
        examples=["twoscale fit tracks.csv --region 0 12 0 10 --walls --out fitted.toml"],
    )
    parser.add_argument(
        "path",
        type=Path,
        metavar="TRACKS",
        help="a table with an animal's id, a time and a position in each row, or with columns for each animal; a .npy "
        "array; a folder with a file for each animal; or a run's folder",
    )
    file_flags = add_data_file_flags(parser, columns="the id, the time, x and y")
    file_flags.add_argument(
        "--walls", action="store_true", help="the region is a closed arena, so there are no unseen animals outside it"
    )
    file_flags.add_argument(
        "--resample",
        type=positive_number,
        metavar="DT",
        help="if the animals were not recorded at the same times, use common frames this far apart, with each animal's "
        "nearest position",
    )
    parser.add_argument(
        "--fix",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="keep a parameter at a known value instead of estimating it, as in R_s=0.05; may be repeated",
    )
    parser.add_argument(
        "--kernel",
        metavar="NAME",
        help=f"how a neighbour's weight falls with its distance: {', '.join(BUILT_IN_KERNELS)}, my_file.py:shape, or "
        "best; the report then also says which kernel fits best (default: top-hat)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="CASE.toml",
        help="write the estimates, and with --walls the arena, as a case file for `twoscale run`",
    )
    add_json(parser)
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="the picture to write (default: NAME-fit.png in the current folder, for tracks NAME.csv)",
    )
