"""The flags and help of the commands that make many runs: `sweep`, `reproduce` and `scaling`."""

import argparse
from pathlib import Path

from twoscale_mpi.cli.arguments.common import Commands, add_command, add_set, add_walltime
from twoscale_mpi.cli.arguments.values import positive_integer


def add_commands(commands: Commands) -> None:
    _add_sweep(commands)
    _add_reproduce(commands)
    _add_scaling(commands)


def _add_sweep(commands: Commands) -> None:
    parser = add_command(
        commands,
        "sweep",
        handler_module="studies",
        summary="simulate every combination of some parameter values",
        description="""
            Simulates a case (a set of parameters) once for every combination of the values in its [sweep] table. Each
            run gets a folder of its own. The sweep also writes summary.csv, with a row of measurements for each run,
            and a phase diagram that shows which pattern formed where.

            Under mpirun, the MPI processes, called ranks, work on several runs at once. If the sweep stops, the same
            command continues it.

            a sweep file, for six runs:
              preset = "spots"
              [sweep]
              model.b = [2e-4, 4e-4, 6e-4]
              seed = [1, 2]
        """,
        examples=["twoscale sweep grid.toml --dry-run", "mpirun -n 8 twoscale sweep grid.toml --ranks-per-run 2"],
    )
    parser.add_argument("file", type=Path, metavar="FILE", help="a TOML case file with a [sweep] table")
    add_set(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder to write (default: runs/NAME, for a file NAME.toml)"
    )
    parser.add_argument(
        "--ranks-per-run",
        type=positive_integer,
        default=1,
        metavar="N",
        help="the number of ranks that share each run (default: 1)",
    )
    parser.add_argument(
        "--part",
        default="0/1",
        metavar="I/N",
        help="divide the runs into N parts, and do only part I, counted from 0; this is for a cluster's job arrays",
    )
    _add_implied_resume(parser)
    parser.add_argument("--dry-run", action="store_true", help="simulate nothing; check the file, and list its runs")
    add_walltime(parser)


def _add_reproduce(commands: Commands) -> None:
    parser = add_command(
        commands,
        "reproduce",
        handler_module="studies",
        summary="redraw the paper's figures and test its claims, in an HTML report",
        description="""
            Repeats the simulations of the paper that introduced the model, PLoS ONE 10(7): e0132261 (2015). It writes
            report.html, which shows the paper's Figures 2 to 9 drawn from these runs, and says whether each of its
            claims holds. Further runs address six questions that the paper leaves open, such as whether the hollow
            spots fill in.

            If it stops, the same command continues it. Under mpirun, several runs are made at once.
        """,
        examples=["twoscale reproduce --only paper", "mpirun -n 2 twoscale reproduce --full"],
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--quick", action="store_true", help="use three random seeds and small runs, which take minutes (the default)"
    )
    mode.add_argument(
        "--full",
        action="store_true",
        help="use four seeds, and longer and larger runs, which take most of an hour on two cores",
    )
    mode.add_argument(
        "--large",
        action="store_true",
        help="study only the law of coarsening and the approach to the continuum, with six seeds in large boxes and up "
        "to t = 1e55, which takes about 45 minutes of one core",
    )
    parser.add_argument(
        "--only", choices=("paper", "questions"), help="do only the paper's figures and claims, or only the questions"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder to write (default: runs/paper-quick, -full or -large)"
    )
    _add_implied_resume(parser)
    add_walltime(parser)


def _add_scaling(commands: Commands) -> None:
    parser = add_command(
        commands,
        "scaling",
        handler_module="studies",
        summary="measure how much faster the solvers are on more cores",
        description="""
            Times the particle and continuum solvers on 1, 2, 4... ranks, which are MPI processes. Strong scaling keeps
            the size of the problem fixed, and weak scaling keeps the size per rank fixed. The parallel efficiency is
            100% if N ranks do N times the work of one in the same time.

            It writes a table and a plot. It also fits a model of the costs, and projects it to 64 and 1,024 ranks.
            Outside an MPI job, it starts the ranks itself.
        """,
        examples=["twoscale scaling", "twoscale scaling --ranks 2 4 --solver particles --kind strong"],
    )
    parser.add_argument(
        "--ranks",
        type=positive_integer,
        nargs="+",
        metavar="N",
        help="the numbers of ranks to time, besides 1 (default: powers of 2, up to all the job's ranks or all cores)",
    )
    parser.add_argument("--solver", choices=("particles", "continuum"), help="time only this solver (default: both)")
    parser.add_argument("--kind", choices=("strong", "weak"), help="measure only this kind of scaling (default: both)")
    parser.add_argument(
        "--particles",
        type=positive_integer,
        default=10**6,
        metavar="N",
        help="the number of particles: in all for strong scaling, and per rank for weak scaling (default: 1e6)",
    )
    parser.add_argument(
        "--cells",
        type=positive_integer,
        default=2048,
        metavar="N",
        help="use N x N grid cells: in all for strong scaling, and per rank for weak scaling (default: 2048)",
    )
    parser.add_argument(
        "--steps",
        type=positive_integer,
        default=20,
        metavar="N",
        help="the number of time steps in each timing (default: 20)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs/scaling"),
        metavar="DIR",
        help="the folder to write (default: runs/scaling)",
    )


def _add_implied_resume(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--resume", action="store_true", help="has no effect, because this command always continues earlier work"
    )
