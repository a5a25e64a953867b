"""How a command is declared, and the flags that several commands share."""

import argparse
import re
import textwrap
from collections.abc import Sequence
from typing import TypeAlias

from twoscale_mpi.cli.arguments.values import duration, positive_number

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

CASE_HELP = "a TOML file of parameters, or one of the presets spots, labyrinth, homogeneous and ring-1d"


class ParagraphFormatter(argparse.HelpFormatter):
    """Wraps each paragraph of a description separately. A paragraph with indented lines keeps its layout."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        paragraphs = []
        for paragraph in textwrap.dedent(text).strip().split("\n\n"):
            has_indented_lines = "\n " in paragraph
            if has_indented_lines:
                paragraphs.append(paragraph)
            else:
                # A break at a hyphen would cut flags such as --dry-run in two.
                paragraphs.append(textwrap.fill(paragraph, width, break_on_hyphens=False))
        return textwrap.indent("\n\n".join(paragraphs), indent)

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


def add_command(
    commands: Commands, name: str, *, handler_module: str, summary: str, description: str, examples: Sequence[str]
) -> argparse.ArgumentParser:
    """Adds a command, and returns its parser.

    Args:
        handler_module: The module of `twoscale_mpi.cli` whose function called `name` runs the command.
        summary: The command's line in `twoscale --help`.
        description: The paragraphs that begin the command's own help.
        examples: The command lines that end it.
    """
    heading = "example:" if len(examples) == 1 else "examples:"
    parser = commands.add_parser(
        name,
        help=summary,
        description=description,
        epilog="\n  ".join([heading, *examples]),
        formatter_class=ParagraphFormatter,
        allow_abbrev=False,  # A flag that is added later would break the scripts that rely on an abbreviation.
    )
    # Without this, argparse takes a number such as -1e3 for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.set_defaults(handler=f"{handler_module}:{name}")
    return parser


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help=CASE_HELP)
    add_set(parser)


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change one key of the case, as in model.b=5e-4; may be repeated. `twoscale init -` lists the keys",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the results as JSON, for other programs to read")


def add_walltime(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--walltime",
        type=duration,
        metavar="H:MM:SS",
        help="a limit on the real time, as 1:30:00 or 90m; before it is up, save the state and exit with status 75",
    )


def add_data_file_flags(parser: argparse.ArgumentParser, columns: str) -> argparse._ArgumentGroup:
    """Adds the flags that describe a user's data file, and returns their group. `columns` says which it must have."""
    group = parser.add_argument_group("for a data file, which needs either --region or --box")
    group.add_argument(
        "--region",
        nargs="+",
        metavar="X",
        help="the area that was observed: X0 X1 Y0 Y1 for a rectangle, X0 X1 for a line, or a file with its "
        "outline (GeoJSON, shapefile, GeoPackage, KML, WKT, or a table of vertices)",
    )
    group.add_argument(
        "--box",
        type=positive_number,
        nargs="+",
        metavar="L",
        help="the size of a periodic box, whose opposite edges are joined: one side L, or two sides Lx Ly",
    )
    group.add_argument(
        "--dim", type=int, choices=(1, 2), default=2, help="the number of dimensions of that box (default: 2)"
    )
    group.add_argument(
        "--columns",
        nargs="+",
        metavar="NAME",
        help=f"the columns that hold {columns}, by name or by number from 1 (default: recognise them by their names)",
    )
    group.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="read only the rows that have this value, as in year=2024; may be repeated",
    )
    group.add_argument(
        "--crs",
        metavar="CODE",
        help="the coordinate system of the positions, such as EPSG:4326 for degrees, if the file does not declare it; "
        "or local, if all coordinates are plain lengths",
    )
    return group
