"""The flags and help of the commands that read a run: `analyze`, `info`, `plot`, `movie` and `export`."""

import argparse
from pathlib import Path

from twoscale_mpi.cli.arguments.common import Commands, add_command, add_data_file_flags, add_json
from twoscale_mpi.cli.arguments.values import finite_number, positive_number


def add_commands(commands: Commands) -> None:
    _add_analyze(commands)
    _add_info(commands)
    _add_plot(commands)
    _add_movie(commands)
    _add_export(commands)


def _add_analyze(commands: Commands) -> None:
    parser = add_command(
        commands,
        "analyze",
        handler_module="results",
        summary="measure the pattern of a run or a survey",
        description="""
            Measures the pattern in one frame (a saved state) of a run, or in a file of your own, such as a survey of
            the organisms' positions. It says whether the pattern is homogeneous, spots or a labyrinth. It also gives
            the number and size of the clusters, how hollow they are, and how near they are to a hexagonal lattice.

            The spacing of the pattern comes from the peak of the structure function S(k), which is the strength of the
            density's waves at each wavenumber k. For a run, S(k) is averaged over a window of time.
        """,
        examples=["twoscale analyze runs/first", "twoscale analyze survey.csv --region 0 18 0 17 --R_s 1 --csv tables"],
    )
    _add_run_or_file(parser)
    parser.add_argument(
        "--window",
        type=finite_number,
        nargs=2,
        metavar=("T0", "T1"),
        help="average S(k) from time T0 to T1, and measure the rest on the last frame in that window (default: the "
        "second half of the time since the start, or since the last change of parameters)",
    )
    parser.add_argument(
        "--treat-as",
        choices=("survey", "simulation"),
        help="a survey's points are also tested for a trend and for randomness (default: a file is a survey, and a run "
        "is a simulation)",
    )
    add_json(parser)
    parser.add_argument(
        "--csv", type=Path, metavar="FOLDER", help="also write the measurements and their curves there, as CSV tables"
    )


def _add_info(commands: Commands) -> None:
    parser = add_command(
        commands,
        "info",
        handler_module="info",
        summary="say what a run's folder holds",
        description="""
            Says whether a run is still running, has finished, or has stopped early. It also lists the run's
            parameters, its frames (saved states), its checkpoints (states from which it can continue), its size on
            disk, and the software that wrote it. It is safe to use while the run is being written.
        """,
        examples=["twoscale info runs/first"],
    )
    _add_run(parser)
    add_json(parser)


def _add_plot(commands: Commands) -> None:
    parser = add_command(
        commands,
        "plot",
        handler_module="results",
        summary="draw a pattern or its measurements",
        description="""
            Draws one frame (a saved state) of a run, or a file of your own, and prints the path of the picture.

            pictures that --what can choose:
              overview    the pattern and its main measurements, on one page
              state       the particles as dots, or the continuum's density
              density     the density, also for particles
              mobility    the mobility g: the diffusivity as a share of D0
              structure   the structure function S(k), whose peak gives the spacing
              pairs       the pair correlation function, against distance
              profile     the density against distance from a cluster's centre
              ripley      Ripley's L(r) - r, which is above 0 for clustered points
              series      the main measurements of a run, against time
              coarsening  the number of clusters and their hollowness, against time

            --what can also name one quantity that the run recorded, such as k_peak or median_mobility, to draw it
            against time.
        """,
        examples=[
            "twoscale plot runs/first",
            "twoscale plot runs/first --what mobility --zoom 0 0.25 0 0.25 --out g.pdf",
        ],
    )
    _add_run_or_file(parser)
    parser.add_argument("--what", default="overview", help="the picture, from the list above (default: overview)")
    _add_zoom(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="the .png, .pdf or .svg file to write (default: DIR/plots/WHAT.png for a run, and NAME-WHAT.png in the "
        "current folder for a file NAME.csv)",
    )


def _add_movie(commands: Commands) -> None:
    parser = add_command(
        commands,
        "movie",
        handler_module="results",
        summary="make a movie of a run",
        description="""
            Makes a movie with one picture for each frame (saved state) of a run, and prints its path. For a smoother
            movie, save more frames: give the run a smaller output.every.
        """,
        examples=["twoscale movie runs/first", "twoscale movie runs/first --what density --fps 4 --out density.gif"],
    )
    _add_run(parser)
    parser.add_argument(
        "--what",
        choices=("state", "density", "mobility"),
        default="state",
        help="state shows particles as dots and a continuum as its density; density shows either as a density; "
        "mobility shows g, the diffusivity as a share of D0 (default: state)",
    )
    _add_zoom(parser)
    parser.add_argument("--fps", type=positive_number, default=8.0, help="frames per second (default: 8)")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the .mp4 or .gif file to write (default: DIR/plots/WHAT.mp4)"
    )


def _add_export(commands: Commands) -> None:
    parser = add_command(
        commands,
        "export",
        handler_module="results",
        summary="convert a run for ParaView, OVITO or other programs",
        description="""
            Copies the frames (saved states) of a run into files that other programs read, and prints what to open.

            formats:
              paraview  VTK files for ParaView, with run.pvd as their index
              ovito     a LAMMPS dump of the particles, or VTK files of a density
              csv       one table for each frame
              hdf5      a single HDF5 file that holds every frame
        """,
        examples=["twoscale export runs/first", "twoscale export runs/first --format csv --time 100"],
    )
    _add_run(parser)
    parser.add_argument(
        "--format",
        choices=("paraview", "ovito", "csv", "hdf5"),
        action="append",
        help="the format to write; may be repeated (default: paraview and ovito)",
    )
    _add_frame_choice(parser, default="all frames")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="the folder to write (default: DIR/export)")


def _add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="DIR", help="the folder that `twoscale run` wrote")


def _add_run_or_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        type=Path,
        metavar="DIR",
        help="the folder that `twoscale run` wrote; or a data file: a table, a GIS file, or a NumPy .npy array of "
        "positions or of a density",
    )
    file_flags = add_data_file_flags(parser, columns="x and y")
    file_flags.add_argument(
        "--R_s",
        type=positive_number,
        help="the scale on which to look for clusters: about the diameter of one (default: 1/20 of the width)",
    )
    file_flags.add_argument(
        "--holds", choices=("positions", "density"), help="what a .npy array holds, if its shape could mean either"
    )
    _add_frame_choice(parser, default="the last frame")


def _add_frame_choice(parser: argparse.ArgumentParser, default: str) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--frame", type=int, metavar="N", help=f"use frame N, counted from 0 (default: {default})")
    choice.add_argument("--time", type=finite_number, metavar="T", help="use the frame that is nearest to this time")


def _add_zoom(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--zoom", type=finite_number, nargs="+", metavar="X", help="show only this part: X0 X1 Y0 Y1, or X0 X1 in 1D"
    )
