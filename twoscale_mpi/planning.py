"""From a case as given to the case that is run: defaults chosen, files read, limits and resumes checked."""

import os
import resource
import secrets
import zlib
from pathlib import Path
from typing import Any

from twoscale_mpi.case.loading import settings_of
from twoscale_mpi.case.physics import load_response, response_source
from twoscale_mpi.case.schema import Case, filled_in
from twoscale_mpi.errors import InputError
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.solver import Plan, Solver, Source
from twoscale_mpi.storage.layout import Header
from twoscale_mpi.storage.sources import open_initial

INTERPRETER_BYTES = 200 * 10**6
_NOT_USED_BY = {"particles": ("continuum.", "initial.noise"), "continuum": ("time.dt", "model.count_self")}
_CURE = "Only time.end and [output] may change. Set it back, or choose another --out."
_FREE_TO_CHANGE = ("time.end", "output.")


def solver_class(case: Case) -> type[Solver]:
    if case.solver == "particles":
        from twoscale_mpi.particles.solver import ParticleSolver

        return ParticleSolver
    from twoscale_mpi.continuum.solver import ContinuumSolver

    return ContinuumSolver


def plan_new_run(case: Case, team: Team, ranks: int) -> tuple[Plan, Source | None]:
    """Collective. `ranks` is what the estimates are for."""
    if case.seed is None:
        case = case.model_copy(update={"seed": team.share(secrets.randbits(32))})
    source = None
    if case.initial.kind == "file":
        case, source = open_initial(case, team)
    return _plan(case, team, ranks), source


def plan_continued_run(case: Case, stored: Header, team: Team) -> Plan:
    """What the case leaves open comes from the stored run; anything else but the output must match it."""
    old = stored.case
    team.on_root(lambda: check_same_physics(case, stored))
    time = old.time.model_copy(update={"end": case.time.end})
    model = old.model.model_copy(update={"response": case.model.response})  # its file may have moved
    return _plan(old.model_copy(update={"time": time, "output": case.output, "model": model}), team, team.size)


def _plan(case: Case, team: Team, ranks: int) -> Plan:
    with team.together():
        load_response(case)
        plan = solver_class(case).plan(case, ranks, team.log)
    return plan


def initial_checksum(case: Case) -> int | None:
    """None for a run's folder, and for a file that is gone."""
    checksum = 0
    try:
        with open(case.initial.path or "", "rb") as file:
            while block := file.read(2**24):
                checksum = zlib.crc32(block, checksum)
    except OSError:
        return None
    return checksum


def check_same_physics(case: Case, stored: Header) -> None:
    old = stored.case
    if case.initial.kind == old.initial.kind == "file":  # the file set these, and may be gone by now
        case = filled_in(case, "domain", N=old.domain.N, density=old.domain.density)
        if old.domain.N is None:  # it held a density, which also set the grid
            case = filled_in(case, "continuum", cells=None)
        if initial_checksum(case) not in (None, stored.initial_checksum):
            raise InputError(
                f"cannot resume: initial.path, {case.initial.path}, is not what this run began from. {_CURE}"
            )
    was, now = _physics(stored.case, stored.response_source), _physics(case, response_source(case))
    chosen_if_left_out = (
        "seed",
        "time.dt",
        "initial.noise",
        "continuum.cells",
        "continuum.dt",
        "continuum.tolerance",
    )
    for key in was | now:
        if was.get(key) != now.get(key) and not (key in chosen_if_left_out and key not in now):
            change = f"was {was.get(key, 'left out')} and is now {now.get(key, 'left out')}"
            if key == "model.response's file":
                change = "has been edited (run.json has the text that was used)"
            if key == "population":
                key = "domain.N" if case.domain.N else "domain.density"
                change += " organisms in all"
            raise InputError(f"cannot resume: {key} {change}. {_CURE}")


def _physics(case: Case, source: str | None) -> dict[str, Any]:
    """The settings that decide the result, each in one form."""
    skipped = (*_FREE_TO_CHANGE, *_NOT_USED_BY[case.solver], "domain.N", "domain.density")
    settings = settings_of(case) | {"domain.L": list(case.domain.box), "population": case.population}
    settings |= {"continuum.cells": list(case.grid)} if case.grid else {}
    settings |= {key: Path(settings[key]).name for key in ("initial.path", "model.response") if key in settings}
    return {key: value for key, value in settings.items() if not key.startswith(skipped)} | {
        "model.response's file": source
    }


def check_memory(plan: Plan, team: Team) -> None:
    """Collective. Refuses a run that a node cannot hold."""
    ranks_here = team.ranks_on_this_node()
    with team.together():
        needed, limit = ranks_here * (plan.bytes_in_memory + INTERPRETER_BYTES // 2), memory_limit(ranks_here)
        if needed > limit:
            smaller = "domain.L, density or N" if plan.case.solver == "particles" else "continuum.cells or domain.L"
            raise InputError(
                f"this case ({plan.size}) needs about {in_bytes(needed)} of memory on a node that offers "
                f"{in_bytes(limit)}. Use more nodes, or lower {smaller}."
            )


def memory_limit(ranks_here: int) -> int:
    """The least of the node's memory, its control groups' limits and the processes' own."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(own * ranks_here)
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        group = Path(line.rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            for name in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                if (value := _read(Path("/sys/fs/cgroup", name)).strip()).isdigit():
                    limits.append(int(value))
    return min(limits)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def in_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
