"""Running a list of cases over groups of ranks, so that stopping or one failure loses nothing else."""

import contextlib
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from twoscale_mpi.analysis.report import analyze
from twoscale_mpi.case.loading import settings_of
from twoscale_mpi.case.physics import linear_theory, response_source
from twoscale_mpi.case.schema import Case
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.parallel.stopping import StopRequest
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.planning import check_same_physics
from twoscale_mpi.simulation import Loop
from twoscale_mpi.storage.files import write_text, writing
from twoscale_mpi.storage.layout import Header, Layout


class Point(NamedTuple):
    name: str  # of its folder
    case: Case | None
    problem: str | None = None  # why it has no case


def run_all(points: Sequence[Point], folder: Path, team: Team, ranks_per_run: int, stop: StopRequest) -> list[str]:
    """Collective. Returns how the points stand: "finished", "failed" or "unfinished"."""
    if ranks_per_run > team.size:
        raise InputError(
            f"--ranks-per-run {ranks_per_run} is more than this job's {team.size}. Start it with more ranks."
        )

    def prepare() -> list[int]:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        waiting = [n for n, point in enumerate(points) if read_result(point, folder)["status"] != "finished"]
        for n in waiting:
            _refuse_to_replace(points[n], folder)
        return waiting

    waiting = team.on_root(prepare)
    team.log.info("%d runs, of which %d are still to do, in %s", len(points), len(waiting), folder)
    groups = team.size // ranks_per_run
    my_group = team.rank * groups // team.size
    group, statuses = team.split(my_group), []
    for n in waiting[my_group::groups]:
        is_stopping = group.max(bool(stop.signal) or stop.is_late())
        statuses.append("unfinished" if is_stopping else _run_one(points[n], folder, group, stop))
    group.free()
    team.wait_asleep()
    everyone = team.gather(statuses if group.is_root else [])
    return ["finished"] * (len(points) - len(waiting)) + [status for some in everyone for status in some]


def read_result(point: Point, folder: Path) -> dict[str, Any]:
    """A result counts only if it is for this very case."""
    if point.case is None:
        return {"status": "failed", "error": point.problem}
    result = _stored_result(point, folder)
    return result if result.pop("for", None) == _identity(point.case) else {"status": "unfinished"}


def _refuse_to_replace(point: Point, folder: Path) -> None:
    """A finished result may be extended, but not lost to a run with other physics."""
    if point.case and _stored_result(point, folder).get("status") == "finished":
        try:
            check_same_physics(point.case, Header.read(Layout(folder / point.name)))
        except InputError as error:
            raise InputError(f"{folder / point.name}: {error}") from None


def _stored_result(point: Point, folder: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        return dict(json.loads((folder / point.name / "result.json").read_text(encoding="utf-8")))
    return {}


def _identity(case: Case) -> Any:
    source = None
    with contextlib.suppress(InputError):
        source = response_source(case)
    return json.loads(json.dumps([settings_of(case), source]))


def _run_one(point: Point, folder: Path, team: Team, stop: StopRequest) -> str:
    started = time.monotonic()
    # Other errors may have struck one rank of several, and then only an abort can end the job.
    survivable = Exception if team.size == 1 else (InputError, RunError)
    result: dict[str, Any] = {"status": "failed", "error": point.problem}
    if case := point.case:
        try:
            result = _simulate(case, folder / point.name, team, stop)
        except survivable as error:
            result["error"] = str(error) if isinstance(error, InputError | RunError) else repr(error)
        if team.is_root and result["status"] != "unfinished":
            with contextlib.suppress(RunError):  # without its result, the point is taken up again
                write_text(
                    folder / point.name / "result.json",
                    json.dumps(result | {"for": _identity(case)}, indent=1),
                )
    if team.is_root:
        detail = result.get("error") or f"{time.monotonic() - started:.1f} s"
        sys.stderr.write(f"{point.name}: {result['status']} ({detail})\n")
    status: str = result["status"]
    return status


def _simulate(case: Case, folder: Path, team: Team, stop: StopRequest) -> dict[str, Any]:
    with contextlib.closing(Loop(case, folder, team, resume=True)) as loop:
        if loop.run(None, stop).stopped_by:
            return {"status": "unfinished"}
    about = {"status": "finished", "seed": loop.case.seed}
    return team.on_root(lambda: about | {"theory": linear_theory(loop.case).type} | analyze(folder).summary())
