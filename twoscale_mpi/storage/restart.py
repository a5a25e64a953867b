"""Choosing the state that a run continues from. This only reads."""

import functools
import math
from pathlib import Path
from typing import NamedTuple

from twoscale_mpi.errors import RunError
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.storage import files, journal
from twoscale_mpi.storage.layout import Header, Layout
from twoscale_mpi.storage.state_file import DamagedError, StateFile


class Restart(NamedTuple):
    state: StateFile | None  # None for a run that ended before it saved one
    to_set_aside: list[Path]  # newest first


def find_restart(layout: Layout, header: Header, team: Team) -> Restart:
    """Collective. The latest checkpoint or frame that passes its checksums. A failed read raises."""
    frames, checkpoints = team.on_root(lambda: (list(filter(files.exists, layout.frames())), layout.checkpoints()))
    damaged: list[DamagedError] = []
    passed_over: list[Path] = []

    def intact(path: Path) -> StateFile | None:
        try:
            state = team.on_root(functools.partial(StateFile, path))
            state.verify(team)
        except DamagedError as error:
            damaged.append(error)
            return None
        return state

    state: StateFile | None = None
    while state is None and (frames or checkpoints or passed_over):
        if not (frames or checkpoints):  # a checkpoint without its earlier frames is better than nothing
            checkpoints, passed_over = passed_over, []
        last_frame, last_checkpoint = team.on_root(lambda: (_when(frames), _when(checkpoints)))  # noqa: B023
        if last_checkpoint >= last_frame:
            state = intact(checkpoints.pop())
        elif (state := intact(frames.pop())) is None:
            # Going on from a later checkpoint would skip this frame.
            kept = team.on_root(functools.partial(_count_up_to, checkpoints, frames))
            checkpoints, passed_over = checkpoints[:kept], checkpoints[kept:] + passed_over
    if state is None and (damaged or team.on_root(lambda: _had_begun(layout, header))):
        cause = f"none is intact: {damaged[0]}" if damaged else "they are gone"
        raise RunError(
            f"{layout.folder} has no frame or checkpoint to continue from; {cause}. Nothing was changed. "
            "Restore them from a copy, or start again from t = 0 with --overwrite."
        )
    for error in damaged:
        team.log.warning("%s; falling back to the state saved before it", error)
    return Restart(state, [*passed_over[::-1], *(error.path for error in damaged)])


def _when(states: list[Path]) -> tuple[float, float]:
    """Of the last of these. One with a damaged header counts as the latest, so that it is the next to be tried."""
    if not states:
        return -math.inf, 0
    try:
        state = StateFile(states[-1])
    except DamagedError:
        return math.inf, 0
    return state.time, state.step


def _count_up_to(checkpoints: list[Path], frames: list[Path]) -> int:
    """How many checkpoints are no later than the last frame."""
    last = _when(frames)
    return sum(_when([path]) <= last < (math.inf, 0) for path in checkpoints)


def time_reached(layout: Layout) -> float:
    """The latest time of anything that is saved."""
    states = [_when([path])[0] for path in filter(files.exists, [*layout.frames()[-1:], *layout.checkpoints()])]
    return max(
        [0.0, *filter(math.isfinite, states), *(one["time"] for one in journal.read_records(layout.observables))]
    )


def _had_begun(layout: Layout, header: Header) -> bool:
    has_stepped = any(job.get("first_step") or job.get("last_step") for job in header.jobs)
    return has_stepped or any(record["time"] > 0 for record in journal.read_records(layout.observables))
