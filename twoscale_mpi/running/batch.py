"""Runs many independent cases for a sweep or a study. If the job stops or one case fails, the other results are kept.

Each case is a *point*, and runs in a subfolder of its own. The ranks are split into groups, and the points are dealt to
the groups round-robin. A point that finishes or fails leaves a result.json, with a *fingerprint* of the case and the
input files that gave the result. Repeating the command skips the points that have finished with the same fingerprint,
and resumes the others.
"""

import contextlib
import json
import sys
import time
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from twoscale_mpi.analysis.report import analyze
from twoscale_mpi.case.loading import settings_of
from twoscale_mpi.case.physics import linear_theory_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.errors import InputError, RunError
from twoscale_mpi.parallel.failure import has_failed_alone
from twoscale_mpi.parallel.stopping import StopRequest
from twoscale_mpi.parallel.team import SILENT, Team
from twoscale_mpi.running.identity import check_same_run, check_same_start, inputs_of
from twoscale_mpi.running.loop import Loop
from twoscale_mpi.running.planning import check_memory, check_node_memory, plan_new_run
from twoscale_mpi.storage import files
from twoscale_mpi.storage.header import Header, Inputs
from twoscale_mpi.storage.layout import Layout

# A result has a "status", which is "finished", "failed" or "unfinished". It may also have an "error" or measurements.
Result = dict[str, Any]
_RESULT_FILE = "result.json"
_FINGERPRINT_KEY = "for"  # Under this key, result.json says which case and inputs the result is for.


class Point(NamedTuple):
    """One run of a batch.

    Attributes:
        name: The name of its subfolder.
        case: Its case, or None if its settings are not valid.
        problem: Why its settings are not valid, if they are not.
        inputs: Its input files as they were when this job began. `with_inputs` fills this in.
    """

    name: str
    case: Case | None
    problem: str | None = None
    inputs: Inputs = Inputs()


def with_inputs(points: Sequence[Point]) -> list[Point]:
    """Returns the points with their `inputs` filled in. Files that several points share are read only once."""
    inputs_by_files: dict[tuple[object, ...], Inputs] = {}
    completed_points = []
    for point in points:
        if point.case is None:
            completed_points.append(point)
            continue
        model, initial = point.case.model, point.case.initial
        input_files = (model.response, model.kernel, initial.path, initial.frame)
        if input_files not in inputs_by_files:
            try:
                inputs_by_files[input_files] = inputs_of(point.case)
            except InputError:  # The point reports this error when it is run.
                inputs_by_files[input_files] = Inputs()
        completed_points.append(point._replace(inputs=inputs_by_files[input_files]))
    return completed_points


def run_all(
    points: Sequence[Point], folder: Path, team: Team, ranks_per_run: int, stop: StopRequest, share: slice = slice(None)
) -> list[str]:
    """Runs this job's `share` of the points, and returns their statuses, in no particular order. This is collective.

    A job is one launch of the program. Several jobs can divide a batch by taking different slices of its points.
    """
    if ranks_per_run > team.size:
        raise InputError(
            f"--ranks-per-run {ranks_per_run} is more than this job's number of ranks, {team.size}. Lower it, or start "
            "the job with more ranks."
        )
    job_indices = range(len(points))[share]
    pending_indices = team.on_root(lambda: _find_pending(points, job_indices, folder))
    team.log.info("%d runs, of which %d are still to do, in %s", len(job_indices), len(pending_indices), folder)

    group_count = team.size // ranks_per_run
    group_number = team.rank * group_count // team.size
    group = team.split(group_number)
    group_points = [points[index] for index in pending_indices[group_number::group_count]]
    if group_count > 1 and len(pending_indices) > 1:
        _check_memory_for_concurrent_runs(group_points, group.size, team)
    group_statuses = []
    for point in group_points:
        # The group stops if any of its ranks has had a signal, or has reached the wall-clock limit.
        is_stopping = group.max(bool(stop.signal) or stop.is_late())
        group_statuses.append("unfinished" if is_stopping else _run_point(point, folder, group, stop))
    group.free()

    team.sleeping_barrier()
    statuses = ["finished"] * (len(job_indices) - len(pending_indices))
    for statuses_from_rank in team.gather(group_statuses if group.is_root else []):
        statuses += statuses_from_rank
    return statuses


def read_result(point: Point, folder: Path) -> Result:
    """Returns the point's stored result. One that was made with another case or other inputs counts as unfinished."""
    if point.case is None:
        return {"status": "failed", "error": point.problem}
    result = _stored_result(point, folder)
    stored_fingerprint = result.pop(_FINGERPRINT_KEY, None)
    if stored_fingerprint != _fingerprint(point.case, point.inputs):
        return {"status": "unfinished"}
    return result


def _stored_result(point: Point, folder: Path) -> Result:
    """Returns the content of the point's result.json, which is empty if the file is absent or damaged."""
    path = folder / point.name / _RESULT_FILE
    with files.reading(path):
        try:
            return dict(json.loads(path.read_text(encoding="utf-8")))
        except (*files.ABSENCE_ERRORS, ValueError, TypeError):
            return {}


def _fingerprint(case: Case, inputs: Inputs) -> Any:
    """Returns all that a result depends on, in the form in which it reads back from JSON.

    Earlier versions of the run folder's format did not record the particles' integrator, the kernel or the other input
    files. These are left out wherever they have their defaults, so that results in those formats still match.
    """
    settings = settings_of(case)
    if not case.has_jumps:
        del settings["particles.integrator"]
    if case.model.kernel == "top-hat":
        del settings["model.kernel"]
    fingerprint: list[Any] = [settings, inputs.response_source]
    if inputs.response_files or inputs.initial_checksum is not None:
        fingerprint += [inputs.response_files, inputs.initial_checksum]
    if inputs.kernel_samples:
        fingerprint.append(zlib.crc32(inputs.kernel_samples.encode()))
    return json.loads(json.dumps(fingerprint))


def _find_pending(points: Sequence[Point], job_indices: range, folder: Path) -> list[int]:
    """Creates the folder, and returns the indices of this job's points that have not finished."""
    with files.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    pending = [index for index, point in enumerate(points) if read_result(point, folder)["status"] != "finished"]
    # The points of other jobs are checked too, since all the results end up in one table.
    for index in pending:
        _refuse_incompatible_run(points[index], folder)
    return [index for index in pending if index in job_indices]


def _refuse_incompatible_run(point: Point, folder: Path) -> None:
    """Refuses a run in the point's folder that has other physics or inputs. A later end time is allowed."""
    layout = Layout(folder / point.name)
    if point.case is None or _stored_result(point, folder).get("status") == "failed":
        return
    if not files.exists(layout.header):
        return
    try:
        header = Header.read(layout)
        check_same_run(point.case, header, layout.folder)
        check_same_start(point.case, header, point.inputs.initial_checksum)
    except InputError as error:
        raise InputError(f"{layout.folder}: {error}") from None


def _check_memory_for_concurrent_runs(group_points: Sequence[Point], group_size: int, team: Team) -> None:
    """Refuses the batch if a node could not hold the largest point of each of its groups at once.

    This is collective.
    """
    with team.together():
        # The seed has no effect on the memory, so cases that differ only in their seeds are planned once.
        cases = dict.fromkeys(point.case.model_copy(update={"seed": 0}) for point in group_points if point.case)
        max_bytes = max((_bytes_per_rank(case, group_size) for case in cases), default=0)
    check_node_memory(
        max_bytes,
        team,
        subject="this sweep, with several runs at once,",
        cure="Raise --ranks-per-run, or start fewer ranks on each node.",
    )


def _bytes_per_rank(case: Case, ranks: int) -> int:
    """Returns the memory that a case needs. One that is bad, or too large even alone, gives 0: it fails when run."""
    silent_team = Team()
    silent_team.log = SILENT
    with contextlib.suppress(InputError, RunError):
        plan, _ = plan_new_run(case, silent_team, ranks)
        check_memory(plan, silent_team)
        return plan.bytes_in_memory
    return 0


def _run_point(point: Point, folder: Path, group: Team, stop: StopRequest) -> str:
    """Runs one point, stores and prints its result, and returns its status. This is collective over the group."""
    started = time.monotonic()
    result: Result = {"status": "failed", "error": point.problem}
    if point.case is not None:
        result = _simulate_or_fail(point.case, point.inputs, folder / point.name, group, stop)
        if group.is_root and result["status"] != "unfinished":
            result = _store_result(result, _fingerprint(point.case, point.inputs), folder / point.name)
    if group.is_root:
        detail = result.get("error") or f"{time.monotonic() - started:.1f} s"
        sys.stderr.write(f"{point.name}: {result['status']} ({detail})\n")
    return result["status"]


def _simulate_or_fail(case: Case, inputs: Inputs, run_folder: Path, group: Team, stop: StopRequest) -> Result:
    """Returns the result of a run. An error on all the group's ranks becomes a failed result."""
    try:
        group.on_root(lambda: _refuse_edited_inputs(case, inputs))
        return _simulate(case, run_folder, group, stop)
    except Exception as error:
        if has_failed_alone(group):  # The other ranks are waiting for this one, so the job has to end.
            raise
        message = str(error) if isinstance(error, InputError | RunError) else repr(error)
        return {"status": "failed", "error": message}


def _refuse_edited_inputs(case: Case, inputs_at_start: Inputs) -> None:
    inputs_now = inputs_of(case)
    if inputs_now != inputs_at_start:
        key = "model.response"
        if inputs_now.initial_checksum != inputs_at_start.initial_checksum:
            key = "initial.path"
        elif inputs_now.kernel_samples != inputs_at_start.kernel_samples:
            key = "model.kernel"
        raise InputError(
            f"a file that {key} uses has changed since this job began. Restore the file, or choose another --out."
        )


def _simulate(case: Case, run_folder: Path, group: Team, stop: StopRequest) -> Result:
    loop = Loop(case, run_folder, group, resume=True)
    outcome = loop.run(None, stop)
    loop.close()
    if outcome.stopped_by:
        return {"status": "unfinished"}
    return group.on_root(lambda: _finished_result(loop.case, run_folder))


def _finished_result(case: Case, run_folder: Path) -> Result:
    result = {"status": "finished", "seed": case.seed, "theory": linear_theory_of(case, case.time.end).type}
    return result | analyze(run_folder).summary()


def _store_result(result: Result, fingerprint: Any, run_folder: Path) -> Result:
    """Writes result.json. Returns the result, or a failed one if it could not be written."""
    text = json.dumps(result | {_FINGERPRINT_KEY: fingerprint}, indent=1)
    try:
        files.write_text(run_folder / _RESULT_FILE, text)
    except RunError as error:
        return {"status": "failed", "error": result.get("error") or str(error)}
    return result
