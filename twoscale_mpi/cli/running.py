"""`twoscale run`: simulates one case, or with --dry-run estimates what it would need."""

import shutil
import time
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.case import schedule
from twoscale_mpi.case.loading import parse_assignments
from twoscale_mpi.case.physics import linear_theory_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.case.writing import to_toml
from twoscale_mpi.cli.progress import simulation_progress
from twoscale_mpi.cli.timings import format_timings
from twoscale_mpi.cli.wording import count_noun, describe_domain
from twoscale_mpi.errors import FINISHED, RESUMABLE, InputError
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.numerics.clock import format_time
from twoscale_mpi.parallel.launch import world
from twoscale_mpi.parallel.memory import INTERPRETER_BYTES, format_bytes
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.running.loop import Loop, Outcome
from twoscale_mpi.running.planning import check_memory, plan_new_run
from twoscale_mpi.solvers.protocol import Plan
from twoscale_mpi.storage.files import reading, writing
from twoscale_mpi.storage.layout import Layout
from twoscale_mpi.storage.state_writing import describe_write_method

_MAX_CHANGES_LISTED = 10
_MAX_CHECKPOINTS_ON_DISK = 3  # Two are kept while a third is written.


class _DiskEstimate(NamedTuple):
    frames: int
    total_bytes: int


def run(options: Namespace) -> int:
    team = world()
    if options.resume and not options.out:
        raise InputError("--resume needs the run's folder. Add --out DIR.")
    if options.ranks and not options.dry_run:
        raise InputError(
            "--ranks is only for the estimates of --dry-run. To simulate on N ranks, use `mpirun -n N twoscale run`."
        )
    case = team.on_root(lambda: load_case(options.case, parse_assignments(options.set)))
    if options.dry_run:
        _dry_run(case, team, options.ranks)
        return FINISHED

    folder: Path = options.out or team.on_root(lambda: _create_folder(Path(options.case).stem))
    try:
        loop = Loop(case, folder, team, options.resume, options.overwrite)
    except InputError:
        if team.is_root and not options.out:
            # The folder was created just now for this run, so it holds nothing of the user's.
            shutil.rmtree(folder, ignore_errors=True)
        raise
    outcome = _simulate(loop, folder, options)

    layout = Layout(folder)
    team.on_root(lambda: _print_outcome(loop, outcome, layout))
    if outcome.stopped_by:
        return RESUMABLE
    _draw_last_frame(layout, team)
    return FINISHED


def _create_folder(case_name: str) -> Path:
    """Creates a folder in runs/ that is named for the case and the time, with a number if that name is taken."""
    stem = f"runs/{case_name}-{time.strftime('%Y%m%d-%H%M%S')}"
    folder = Path(stem)
    attempt = 1
    while True:
        with writing(folder):
            folder.parent.mkdir(exist_ok=True)
            try:
                folder.mkdir()
                return folder
            except FileExistsError:
                attempt += 1
        folder = Path(f"{stem}-{attempt}")


def _simulate(loop: Loop, folder: Path, options: Namespace) -> Outcome:
    """Runs the loop to its end or to a request to stop, showing its progress, and closes it."""
    team = loop.team
    try:
        team.on_root(lambda: _announce(loop, folder))
        log_time_unit = schedule.log_time_unit(loop.case)
        with simulation_progress(loop.time, loop.case.time.end, log_time_unit, team.is_root) as report_progress:
            outcome = loop.run(None, options.stop_request, report_progress)
    finally:
        loop.release()
    loop.close()
    return outcome


def _estimate_disk(plan: Plan, after: float = -1.0) -> _DiskEstimate:
    """Returns the number of frames later than `after`, and the bytes for those and for the checkpoints."""
    frames = sum(frame_time > after for frame_time in schedule.frame_times(plan.case))
    return _DiskEstimate(frames, frames * plan.bytes_per_frame + _MAX_CHECKPOINTS_ON_DISK * plan.bytes_per_checkpoint)


def _announce(loop: Loop, folder: Path) -> None:
    """Logs what is about to be simulated and what linear theory predicts, and warns if the disk is too small."""
    case = loop.case
    team = loop.team
    team.log.info("simulating %s; %s; random seed %d", loop.plan.size, describe_domain(case.domain.geometry), case.seed)
    team.log.info("running to t = %s on %s", format_time(case.time.end), count_noun(team.size, "rank"))
    team.log.info("%s", _prediction(case))
    for change in case.change[:_MAX_CHANGES_LISTED]:
        team.log.info("from t = %g, with %s, %s", change.time, change.describe(), _prediction(case, change.time))
    team.log.info("writing the folder %s with %s", folder, describe_write_method(team, folder.expanduser().absolute()))
    if loop.resumed_from:
        team.log.info(
            "resuming at t = %s, from the saved state %s", format_time(loop.time), loop.resumed_from.path.name
        )

    needed_bytes = _estimate_disk(loop.plan, after=loop.time).total_bytes
    with reading(folder):
        free_bytes = shutil.disk_usage(folder).free
    if needed_bytes > free_bytes:
        team.log.warning(
            "the output will need about %s of disk space, but only %s is free. "
            "Free some space, or save fewer frames with a larger output.every.",
            format_bytes(needed_bytes),
            format_bytes(free_bytes),
        )


def _prediction(case: Case, at_time: float = 0.0) -> str:
    """Returns what linear stability analysis predicts, for the parameters that hold at a time."""
    theory = linear_theory_of(case, at_time)
    if theory.type == "stable":
        return f"linear theory predicts that no pattern starts: {theory.summary()}"
    return f"linear theory predicts a pattern: {theory.summary()}"


def _print_outcome(loop: Loop, outcome: Outcome, layout: Layout) -> None:
    moves = count_noun(loop.solver.step, "jump" if loop.case.has_jumps else "time step")
    print(f"reached t = {format_time(loop.time)} after {moves}")
    print(outcome.conservation)
    print(format_timings(outcome.phases))
    print(f"run:     {layout.folder}")
    print(f"data:    {layout.trajectory}", flush=True)
    if outcome.stopped_by:
        cause = "the limit of --walltime" if outcome.stopped_by == "walltime" else outcome.stopped_by
        loop.team.log.info(
            "stopped by %s, and saved a checkpoint. To continue, run the same case with --resume --out %s",
            cause,
            layout.folder,
        )


def _draw_last_frame(layout: Layout, team: Team) -> None:
    from twoscale_mpi.plots.canvas import save
    from twoscale_mpi.plots.pictures import picture
    from twoscale_mpi.state.frame import Frame, distributed
    from twoscale_mpi.storage.reader import open_run

    last_frame = team.on_root(lambda: open_run(layout.folder)[-1])
    figure = picture("state", Frame(distributed(last_frame).shared_among(team)))
    team.on_root(lambda: print(f"picture: {save(figure, layout.picture)}", flush=True), is_long=True)


def _dry_run(case: Case, team: Team, requested_ranks: int | None) -> None:
    """Prints the case with its defaults filled in. The estimates are comments, so the output is a valid case file."""
    ranks = requested_ranks or team.size
    plan, _ = plan_new_run(case, team, ranks)
    if team.is_root:
        disk = _estimate_disk(plan)
        # A seed that the plan drew is left out, since the real run would draw another.
        print(to_toml(plan.case.model_copy(update={"seed": case.seed})))
        print(f"# system: {plan.size}")
        print(f"# {_prediction(plan.case)}")
        memory = format_bytes(plan.bytes_in_memory + INTERPRETER_BYTES)
        print(f"# memory: about {memory} per rank, on {count_noun(ranks, 'rank')}")
        print(
            f"# disk: about {format_bytes(disk.total_bytes)}, for {disk.frames:,} frames and the checkpoints",
            flush=True,
        )
    # With --ranks the estimate is for some other machine, so this machine's memory does not matter.
    if not requested_ranks:
        check_memory(plan, team)
