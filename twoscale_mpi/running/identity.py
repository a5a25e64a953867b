"""What makes a run reproducible: its settings, the files that it depends on, and its random numbers.

A new run records these in its *header*, run.json. A resume is refused unless they are still the same, and so is a job
whose ranks disagree on them.
"""

import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from twoscale_mpi.case.choices import CHOOSABLE_KEYS
from twoscale_mpi.case.functions import is_function_name
from twoscale_mpi.case.loading import settings_of
from twoscale_mpi.case.physics import response_code
from twoscale_mpi.case.schedule import nearest_time_of
from twoscale_mpi.case.schema import Case, with_section_values
from twoscale_mpi.case.user_kernel import load_kernel
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.sources import is_run
from twoscale_mpi.io.inputs.starts import Start, initial_checksum
from twoscale_mpi.numerics.clock import format_time
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.storage.header import Header, Inputs, Noise
from twoscale_mpi.storage.layout import Layout, folder_of
from twoscale_mpi.storage.reader import open_run
from twoscale_mpi.storage.restart import time_reached

# Keys that begin like these may differ on a resume. The changes are compared separately.
_KEYS_FREE_TO_DIFFER = ("time.end", "output.", "change", "chosen", "continuum.transform")
# If a resume leaves one of these out, it takes the stored run's value.
_KEYS_CHOSEN_IF_LEFT_OUT = ("seed", *CHOOSABLE_KEYS)
_CURE = (
    "A resumed run may differ only in time.end, [output] and changes that are still to come. "
    "Undo the difference, or start a new run with another --out."
)


class _Assignment(NamedTuple):
    """One value that a `[[change]]` sets."""

    time: float
    key: str
    value: float


def inputs_of(case: Case) -> Inputs:
    """Returns the response's code, the initial file's checksum and the kernel's samples, as they now are."""
    code = response_code(case)
    return Inputs(code.source, code.files, initial_checksum(case), _kernel_samples(case))


def _kernel_samples(case: Case) -> str | None:
    return " ".join(map(str, load_kernel(case.model.kernel).samples)) or None


def header_for(case: Case, stored: Header | None, start: Start | None, with_inputs: bool) -> Header:
    """Returns the header for a job that runs this case, whose defaults have been filled in.

    Args:
        stored: The header of the run that the job resumes, if it resumes one.
        start: The initial state, if it was given as an array.
        with_inputs: Whether to read the input files for their checksums. A run that saves nothing does not need them.
    """
    if stored is not None:
        # Format 1 did not record the response's other files, so they are taken as they are now.
        inputs = stored.inputs._replace(response_files=response_code(case).files)
        return Header(case, inputs, stored.noise, stored.jobs)
    if start is not None:
        code = response_code(case)
        # An array does not say which run made it. Noise that depends on the array cannot repeat that run's noise.
        noise = Noise(key=_derived_key(case, start.checksum), earlier=[])
        return Header(case, Inputs(code.source, code.files, start.checksum, _kernel_samples(case)), noise)
    inputs = inputs_of(case) if with_inputs else Inputs()
    return Header(case, inputs, _unused_noise(case))


def _unused_noise(case: Case) -> Noise:
    """Returns noise that is keyed on the seed, unless a run that led to this one's initial state has used that key."""
    used_noise = _noise_behind_initial_state(case)
    key = case.seed or 0
    while [case.solver, key] in used_noise:  # The two solvers draw from different streams, so they may share a key.
        key = _derived_key(case, key)
    return Noise(key, earlier=used_noise)


def _noise_behind_initial_state(case: Case) -> list[list[Any]]:
    """Returns [solver, key] for the run whose frame this case starts from, and for those that led to that run."""
    path = Path(case.initial.path or "")
    if case.initial.kind != "file" or not is_run(path):
        return []
    parent_run = open_run(path)
    parent = Header.read(Layout(parent_run.path))
    # Particles have used none of the noise of their motion at t = 0, whereas a density gets its noise at the start.
    if parent.case.kind.is_discrete and parent_run.times[case.initial.frame or 0] == 0:
        return parent.noise.earlier
    return [*parent.noise.earlier, [parent.case.solver, parent.noise.key]]


def _derived_key(case: Case, origin: int) -> int:
    """Returns a hash of the seed and of another number. It has 63 bits, as a seed may."""
    digest = hashlib.sha256(f"{case.seed} after {origin}".encode()).digest()
    return int.from_bytes(digest[:8]) >> 1


def check_same_run(case: Case, stored: Header, folder: Path) -> None:
    """Refuses, by name, whatever would make `case` another run than the one stored in `folder`."""
    starts_from_file = case.initial.kind == stored.case.initial.kind == "file"
    starts_from_array = case.initial.kind == stored.case.initial.kind == "array"
    if starts_from_file or starts_from_array:
        case = _with_size_of(stored.case, case)
    _check_same_settings(case, stored.case)
    _check_same_past_changes(case, stored.case, folder)
    # The name of a response that was given as a Python function already identifies its code.
    if not is_function_name(case.model.response):
        _check_same_response_code(case, stored.inputs)
    if _kernel_samples(case) != stored.inputs.kernel_samples:
        raise InputError(f"cannot resume: model.kernel has another shape than when the run began. {_CURE}")
    # A run that has replaced the one that it started from has nothing left to compare with.
    if starts_from_file and not _is_same_folder(folder_of(Path(case.initial.path or "")), folder):
        with_stored_frame = with_section_values(case, "initial", frame=stored.case.initial.frame)
        check_same_start(case, stored, initial_checksum(with_stored_frame))


def check_same_start(case: Case, stored: Header, checksum: int | None) -> None:
    """Refuses an initial state whose checksum differs from the stored one. It passes if either is unknown."""
    stored_checksum = stored.inputs.initial_checksum
    if checksum is None or stored_checksum is None or checksum == stored_checksum:
        return
    start_name = f"initial.path, {case.initial.path}," if case.initial.path else "start"
    raise InputError(f"cannot resume: {start_name} is not what this run began from. {_CURE}")


def check_same_on_all_ranks(case: Case, team: Team) -> None:
    """Refuses a case, or a response's code, that differs from the root's. This is collective."""
    with team.together():
        settings = _defining_settings(case) | {
            "change": case.change,
            "time.end": case.time.end,
            "output": case.output,
            "continuum.transform": case.continuum.transform,
            "model.response's code": response_code(case),
            "model.kernel's shape": _kernel_samples(case),
        }
    root_settings = team.broadcast(settings)
    with team.together():
        for key in settings | root_settings:
            if settings.get(key) != root_settings.get(key):
                raise InputError(f"{key} differs from rank 0's. All ranks work on one run, so all need the same case.")


def _with_size_of(stored_case: Case, case: Case) -> Case:
    """Returns `case` with the stored population. The initial file or array has set that, and may be gone by now."""
    case = with_section_values(case, "domain", N=stored_case.domain.N, density=stored_case.domain.density)
    if stored_case.domain.N is None:  # The initial state was a density, which has also set the grid.
        case = with_section_values(case, "continuum", cells=None)
    return case


def _is_same_folder(first: Path, second: Path) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def _check_same_settings(case: Case, stored_case: Case) -> None:
    old_settings = _defining_settings(stored_case)
    new_settings = _defining_settings(case)
    for key in ("domain.region", *old_settings, *new_settings):
        takes_stored_value = key in _KEYS_CHOSEN_IF_LEFT_OUT and key not in new_settings
        if takes_stored_value or old_settings.get(key) == new_settings.get(key):
            continue
        if key == "domain.region":  # An outline is too long to quote.
            raise InputError(f"cannot resume: domain.region is not the arena that this run began in. {_CURE}")
        difference = f"was {old_settings.get(key, 'left out')} and is now {new_settings.get(key, 'left out')}"
        if key == "population":
            population_key = "domain.N" if case.domain.N else "domain.density"
            raise InputError(f"cannot resume: the population, which {population_key} sets, {difference}. {_CURE}")
        raise InputError(f"cannot resume: {key} {difference}. {_CURE}")


def _check_same_past_changes(case: Case, stored_case: Case, folder: Path) -> None:
    """Refuses changes that differ before the time reached. At that time itself, one may be added but not dropped."""
    old_assignments = _assignments(stored_case)
    differences = old_assignments ^ _assignments(case)
    if not differences:
        return
    layout = Layout(folder)
    nearest_time = nearest_time_of(stored_case)
    reached = time_reached(layout)
    for assignment in sorted(differences):
        time = nearest_time(assignment.time)
        is_dropped = assignment in old_assignments
        if time < reached or (time == reached and is_dropped):
            raise InputError(
                f"cannot resume: the change of {assignment.key} at t = {format_time(assignment.time)} "
                f"is not as it was, and this run has reached t = {format_time(reached)}. "
                f"{_CURE} The stored case is in {layout.case}."
            )


def _assignments(case: Case) -> set[_Assignment]:
    return {_Assignment(change.time, key, value) for change in case.change for key, value in change.effects.items()}


def _check_same_response_code(case: Case, stored: Inputs) -> None:
    code = response_code(case)
    edited_files = []
    if code.source != stored.response_source:
        response_path, _, _ = case.model.response.rpartition(":")
        edited_files.append(Path(response_path).name)
    if stored.response_files is not None:
        differences = stored.response_files.items() ^ (code.files or {}).items()
        edited_files += sorted(name for name, _ in differences)
    if edited_files:
        raise InputError(
            f"cannot resume: model.response's file {edited_files[0]} has been edited since the run began. "
            f"run.json records the version that was used. {_CURE}"
        )


def _defining_settings(case: Case) -> dict[str, Any]:
    """Returns the settings that decide the result, in a canonical form, so that equivalent cases compare equal."""
    settings = settings_of(case)
    if case.domain.region is None:
        settings["domain.L"] = list(case.domain.box)
        settings["domain.walls"] = [not is_periodic for is_periodic in case.domain.geometry.periodic_axes]
    settings["population"] = case.population  # This stands for both domain.N and domain.density.
    if case.grid:
        settings["continuum.cells"] = list(case.grid)
    # Files may have moved, so only their names count here. Their contents are compared separately.
    for key in ("initial.path", "model.response", "model.kernel"):
        if key in settings:
            settings[key] = Path(settings[key]).name
    # A negative frame number counts from the end of another run, which may have been extended since.
    if settings.get("initial.frame", 0) < 0:
        del settings["initial.frame"]
    ignored_prefixes = (*_KEYS_FREE_TO_DIFFER, *case.kind.unused_keys, "domain.N", "domain.density")
    return {key: value for key, value in settings.items() if not key.startswith(ignored_prefixes)}
