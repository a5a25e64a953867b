"""`twoscale sweep`, `reproduce` and `scaling`: the commands that make many runs.

Modules that draw are imported on the root alone, so that the other ranks do not pay for loading Matplotlib.
"""

import os
import re
import sys
from argparse import Namespace
from pathlib import Path

from twoscale_mpi.errors import FAILED, FINISHED, RESUMABLE, InputError
from twoscale_mpi.parallel.launch import launched_rank, world
from twoscale_mpi.parallel.launcher import launcher_command


def sweep(options: Namespace) -> int:
    """Runs every combination of a sweep's values that is not finished yet, and summarises all of them."""
    from twoscale_mpi.case.loading import parse_assignments
    from twoscale_mpi.running.batch import run_all, with_inputs
    from twoscale_mpi.running.sweep import read_sweep, refuse_unused_axes

    team = world()
    part = _parse_part(options.part)
    grid = team.on_root(lambda: read_sweep(options.file, parse_assignments(options.set)))
    folder = options.out or Path("runs", options.file.stem)
    if options.dry_run:
        if team.is_root:
            lines = [f"{folder / point.name} {point.problem or ''}".rstrip() for point in grid.points[part]]
            print("\n".join(lines))
        return FINISHED

    team.on_root(lambda: refuse_unused_axes(grid, options.file))
    grid = grid._replace(points=team.on_root(lambda: with_inputs(grid.points)))
    statuses = run_all(grid.points, folder, team, options.ranks_per_run, options.stop_request, part)

    def print_summary() -> None:
        from twoscale_mpi.cli.sweep_summary import summarise

        print(summarise(grid, folder), flush=True)

    team.on_root(print_summary, is_long=True)
    return _exit_status(statuses)


def _parse_part(text: str) -> slice:
    """Returns the runs that `--part I/N` selects: every Nth, starting with number I."""
    match = re.fullmatch(r"(?P<index>\d+)/(?P<parts>\d+)", text)
    if not match or int(match["index"]) >= int(match["parts"]):
        raise InputError(f"--part {text}: write I/N with I from 0 to N - 1, as in --part 0/8.")
    return slice(int(match["index"]), None, int(match["parts"]))


def _exit_status(run_statuses: list[str]) -> int:
    """Returns a batch's exit status. Unfinished runs outrank failed ones, so that a job script resumes the batch."""
    if "unfinished" in run_statuses:
        return RESUMABLE
    if "failed" in run_statuses:
        return FAILED
    return FINISHED


def reproduce(options: Namespace) -> int:
    """Makes the runs for the paper's figures and its open questions, and writes the report."""
    from twoscale_mpi.running.batch import Point, run_all, with_inputs
    from twoscale_mpi.studies.paper import runs as paper
    from twoscale_mpi.studies.questions import runs as questions

    team = world()
    if options.large and options.only == "paper":
        raise InputError("--large answers two open questions, and makes none of the paper's figures. Leave out --only.")
    paper_mode = paper.FULL if options.full else paper.QUICK
    question_mode = questions.FULL if options.full else questions.QUICK
    mode_name = paper_mode.name
    if options.large:
        question_mode = questions.LARGE
        mode_name = "large"
    folder = options.out or Path("runs", f"paper-{mode_name}")
    paper_runs = None if options.large or options.only == "questions" else paper.PaperRuns(paper_mode, folder)
    has_questions = options.only != "paper"

    def list_points() -> list[Point]:
        points = []
        if has_questions:
            points += questions.points(question_mode)
        if paper_runs is not None:
            points += paper_runs.points()
        return with_inputs(points)

    ranks_per_run = 1
    status = _exit_status(run_all(team.on_root(list_points), folder, team, ranks_per_run, options.stop_request))
    if status != FINISHED:
        team.log.info("some runs did not finish, so no report was written. Repeat the command to continue them.")
        return status

    from twoscale_mpi.studies.questions.measurements import measure_all

    team.log.info("measuring the runs, and drawing the figures")
    measurements = measure_all(question_mode, folder, team) if has_questions else None

    def write_page() -> None:
        from twoscale_mpi.studies.report import write_report

        print(f"report: {write_report(folder, mode_name, paper_runs, measurements)}", flush=True)

    team.on_root(write_page, is_long=True)
    return FINISHED


def scaling(options: Namespace) -> int:
    """Times the solvers on several numbers of ranks. Outside an MPI job, it starts one."""
    if launched_rank() is None:
        max_ranks = max(options.ranks) if options.ranks else _available_cores()
        if max_ranks > 1:
            _restart_under_launcher(options.command_line, max_ranks)

    from twoscale_mpi.studies.scaling.measure import Study, measure_all
    from twoscale_mpi.studies.scaling.report import write_report

    team = world()
    rank_counts = _rank_counts(options.ranks, team.size)
    sizes = {"particles": options.particles, "continuum": options.cells}
    solvers = [options.solver] if options.solver else list(sizes)
    kinds = [options.kind] if options.kind else ["strong", "weak"]
    studies = [Study(solver, kind, sizes[solver]) for solver in solvers for kind in kinds]
    measurements = measure_all(studies, rank_counts, options.steps, team)
    team.on_root(lambda: print(write_report(measurements, options.out), flush=True))
    return FINISHED


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _restart_under_launcher(command_line: list[str], ranks: int) -> None:
    """Replaces this process with an MPI launcher that runs the same command. It does not return."""
    launcher, environment = launcher_command(ranks)
    os.execve(launcher[0], [*launcher, sys.executable, "-m", "twoscale_mpi", *command_line], environment)


def _rank_counts(requested: list[int] | None, job_size: int) -> list[int]:
    """Returns the numbers of ranks to time, in ascending order. One rank is always among them, as the baseline."""
    powers_of_two = [2**exponent for exponent in range(job_size.bit_length())]
    counts = sorted({1, *(requested or [*powers_of_two, job_size])})
    if counts[-1] > job_size:
        raise InputError(
            f"--ranks asks for {counts[-1]} ranks, but this job has only {job_size}. "
            "Start the job with more ranks, or ask for fewer."
        )
    return counts
