"""`twoscale info`: says what a run's folder holds. A job is one start or resumption of the run."""

import json
from argparse import Namespace
from typing import Any

from twoscale_mpi.case.loading import settings_of
from twoscale_mpi.case.schedule import nearest_time_of
from twoscale_mpi.cli.subjects import format_labelled_lines
from twoscale_mpi.cli.wording import count_noun, describe_domain
from twoscale_mpi.errors import FINISHED
from twoscale_mpi.locks import is_locked
from twoscale_mpi.parallel.memory import format_bytes
from twoscale_mpi.storage.header import Header
from twoscale_mpi.storage.journal import read_records
from twoscale_mpi.storage.layout import Layout
from twoscale_mpi.storage.reader import Run, open_run

_LABEL_WIDTH = 14


def info(options: Namespace) -> int:
    run = open_run(options.path)
    contents = _read_contents(run)
    if options.json:
        print(json.dumps(contents, indent=1))
    else:
        print(_format_contents(run, contents))
    return FINISHED


def _read_contents(run: Run) -> dict[str, Any]:
    """Returns what `info --json` prints."""
    layout = Layout(run.path)
    jobs = Header.read(layout).jobs
    return {
        "state": _state(run, layout),
        "frames": len(run),
        "missing_frames": layout.missing_frames(),
        "times": run.times.tolist(),
        "observations": sum(1 for _ in read_records(layout.observables)),
        "checkpoints": [path.name for path in layout.checkpoints()],
        "bytes": sum(path.stat().st_size for path in run.path.rglob("*.h5") if path.exists()),
        "case": settings_of(run.case),
        "jobs": jobs,
    }


def _state(run: Run, layout: Layout) -> str:
    if is_locked(layout.lock):
        return "running"
    # Fixed steps can stop only at multiples of dt, so the last frame may lie just short of time.end.
    nearest_reachable_time = nearest_time_of(run.case)
    if len(run) and run.times[-1] >= nearest_reachable_time(run.case.time.end):
        return "finished"
    return "stopped; --resume continues it"


def _format_contents(run: Run, contents: dict[str, Any]) -> str:
    case = run.case
    lines: dict[str, object] = {
        "run": f"{run.path} ({contents['state']})",
        "system": f"{case.size}; {describe_domain(case.domain.geometry)}; random seed {case.seed}",
        "model": ", ".join(f"{key} = {value}" for key, value in case.model if value is not None),
    }
    if case.change:
        last_change_time = max(change.time for change in case.change)
        lines["changes"] = (
            f"{count_noun(len(case.change), 'change')} of parameters, the last at t = {last_change_time:g}"
        )
    lines["frames"] = count_noun(len(run), "saved state")
    if len(run):
        times = f"from t = 0 to {run.times[-1]:g} (time.end is {case.time.end:g})"
        lines["frames"] = f"{lines['frames']}, {times}"
    if contents["missing_frames"]:
        lines["missing"] = f"{contents['missing_frames']} of those frames"
    lines["observations"] = f"{count_noun(contents['observations'], 'set')} of measurements, recorded during the run"
    lines["checkpoints"] = f"{count_noun(len(contents['checkpoints']), 'state')} from which the run can continue"
    lines["size on disk"] = format_bytes(contents["bytes"])
    last_job = contents["jobs"][-1]
    lines["jobs"] = (
        f"started {count_noun(len(contents['jobs']), 'time')}, "
        f"most recently at {last_job['started']} on {count_noun(last_job['ranks'], 'rank')}"
    )
    lines["written with"] = last_job["writer"]
    lines["versions"] = ", ".join(f"{name} {version}" for name, version in last_job["versions"].items())
    return format_labelled_lines(lines, _LABEL_WIDTH)
