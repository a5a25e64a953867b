"""Turns a case as the user gave it into a *resolved* case, in which every default is filled in.

Planning reads the initial file, lets the solver choose its step or grid, warns, and refuses what cannot work. It gives
a `Plan`: the resolved case, with estimates of its memory and disk space.
"""

import logging
import secrets
from importlib import import_module
from pathlib import Path

from twoscale_mpi.case.choices import with_choices_recorded
from twoscale_mpi.case.physics import linear_theory_of, load_response, refuse_if_unused
from twoscale_mpi.case.schedule import stopped_short_of_by_change_time, warn_of_repeated_times
from twoscale_mpi.case.schema import Case, has_unread_file, with_section_values
from twoscale_mpi.errors import InputError
from twoscale_mpi.io.inputs.starts import Start, open_initial
from twoscale_mpi.model.response import Response
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.numerics.jit import numba_failures
from twoscale_mpi.parallel.fftw import has_fftw
from twoscale_mpi.parallel.memory import node_shortfall
from twoscale_mpi.parallel.team import Team
from twoscale_mpi.running.identity import check_same_on_all_ranks, check_same_run, check_same_start
from twoscale_mpi.solvers.protocol import Plan, Solver
from twoscale_mpi.state.source import Source
from twoscale_mpi.storage import files
from twoscale_mpi.storage.header import Header

# Each solver's module within `twoscale_mpi.solvers`, and its class. Only the solver that is used gets imported.
_SOLVERS = {
    "steps": "particles.brownian.solver:BrownianSolver",
    "jumps": "particles.kinetic_monte_carlo.solver:JumpSolver",
    "continuum": "continuum.solver:ContinuumSolver",
}
_DRAWN_SEED_BITS = 32


class _WarningCollector(logging.Logger):
    """A logger that keeps its warnings in `messages`, and prints nothing."""

    def __init__(self) -> None:
        super().__init__("collected warnings", logging.WARNING)
        self.messages: list[str] = []

    def handle(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@numba_failures()
def solver_class(case: Case) -> type[Solver]:
    method = case.particles.integrator if case.kind.is_discrete else case.solver
    module_name, class_name = _SOLVERS[method].split(":")
    return getattr(import_module(f"twoscale_mpi.solvers.{module_name}"), class_name)


def plan_new_run(case: Case, team: Team, ranks: int, start: Start | None = None) -> tuple[Plan, Source | None]:
    """Returns the plan for a run from t = 0, and its initial state if a file or an array gives that.

    This is collective.

    The estimates are for a job on `ranks` ranks, which need not be the size of this team.
    """
    if case.seed is None:
        case = case.model_copy(update={"seed": team.broadcast(secrets.randbits(_DRAWN_SEED_BITS))})
    given_case = case
    source = None
    if case.initial.kind in ("file", "array"):
        case, source = open_initial(case, team, start)
    plan = _plan_case(case, team, ranks, team.log)
    return plan._replace(case=with_choices_recorded(given_case, plan.case)), source


def plan_resumed_run(case: Case, stored: Header, folder: Path, team: Team, start: Start | None) -> Plan:
    """Returns the plan for resuming the run in `folder`, after checking that `case` describes that run.

    This is collective.
    """
    team.on_root(lambda: check_same_run(case, stored, folder))
    if start is not None:
        check_same_start(case, stored, start.checksum)
    return _plan_case(_resumed_case(case, stored.case), team, team.size, team.log)


def _resumed_case(case: Case, stored_case: Case) -> Case:
    """Returns the stored case, with whatever may differ on a resume taken from `case`."""
    # A user's own list of the changes need not say which of them were made after an early stop.
    stopped_short_of_by_time = stopped_short_of_by_change_time(stored_case)
    changes = []
    for change in case.change:
        stopped_short_of = stopped_short_of_by_time.get(change.time, change.stopped_short_of)
        changes.append(change.model_copy(update={"stopped_short_of": stopped_short_of}))

    resumed = stored_case.model_copy(update={"output": case.output, "change": tuple(changes)})
    resumed = with_section_values(resumed, "time", end=case.time.end)
    # Each job chooses the transform that suits its own ranks.
    resumed = with_section_values(resumed, "continuum", transform=case.continuum.transform)
    # The input files may have moved.
    resumed = with_section_values(resumed, "model", response=case.model.response, kernel=case.model.kernel)
    return with_section_values(resumed, "initial", path=case.initial.path)


def check_changed_case(old_case: Case, new_case: Case, team: Team) -> None:
    """Refuses a change of parameters that the solver cannot run, and logs only the new warnings. This is collective."""
    old_warnings = _WarningCollector()
    new_warnings = _WarningCollector()
    _plan_case(old_case, team, team.size, old_warnings)
    _plan_case(new_case, team, team.size, new_warnings)
    for message in new_warnings.messages:
        if message not in old_warnings.messages:
            team.log.warning(message)


def _plan_case(case: Case, team: Team, ranks: int, log: logging.Logger) -> Plan:
    check_same_on_all_ranks(case, team)
    if not case.kind.is_discrete and case.continuum.transform is None:
        case = with_section_values(case, "continuum", transform=_default_transform(team, log))
    with team.together():
        load_response(case.model)  # This refuses a response that cannot be loaded.
        _check_changes(case, log)
        warn_of_repeated_times(case, case.output.times or (), "output.times", log)
        plan = solver_class(case).plan(case, ranks, log)
    return plan


def _check_changes(case: Case, log: logging.Logger) -> None:
    """Refuses changes of parameters that the response ignores, and warns of other changes that will not act."""
    changed_parameters = {name for change in case.change for name in change.values}
    for name in changed_parameters:
        refuse_if_unused(f"model.{name}", case.model, "[[change]]")
    times_after_end = [change.time for change in case.change if change.time > case.time.end]
    if times_after_end:
        log.warning(
            "the change at t = %g is after time.end, so it acts only if the run is extended; the default step and grid "
            "are still chosen to suit it",
            min(times_after_end),
        )
    if case.kind.is_discrete and any(change.noise for change in case.change):
        log.warning("the noise of a [[change]] is not used with particles; it applies only to the continuum solver")


def _default_transform(team: Team, log: logging.Logger) -> str:
    """Returns the distributed Fourier transform that suits where this team's ranks are. This is collective."""
    ranks_on_this_node = int(team.sum_on_this_node(1))
    spans_nodes, lacks_library = team.max([ranks_on_this_node < team.size, not has_fftw()])
    if not spans_nodes:
        return "blocked"
    if lacks_library:
        log.warning(
            'the ranks are on several nodes, where the default is continuum.transform = "pfft". That needs mpi4py-fft, '
            'which is not installed, so "blocked" is used'
        )
        return "blocked"
    return "pfft"


def linear_theory(case: Case, response: Response | None = None, *, time: float = 0.0) -> LinearTheory:
    """Predicts which waves grow on a case's uniform state.

    Args:
        case: A case from `load_case`. If it starts from a file, that file sets the density, as in a run.
        response: The `.response` of another theory, to use in place of the case's own.
        time: For a case with changes of parameters, the time whose parameters to use.

    Returns:
        The theory, with `.type` ("stable", "A" or "B"), `.peaks`, `.bands` and `.growth(k)`. Wavenumbers are in
        radians per unit of length, and rates per unit of time.

    Example:
        >>> ts.linear_theory(ts.load_case("spots"))
        <LinearTheory: type A; fastest growth 0.3843 at k = 49.41 (wavelength 0.127)>
    """
    return linear_theory_of(with_initial_density(case), time, response)


def with_initial_density(case: Case) -> Case:
    """Returns the case with the density that its initial file sets, if it has such a file and has not read it yet."""
    if not has_unread_file(case):
        return case
    if files.exists(Path(case.initial.path or "")):
        case, _ = open_initial(case, Team())
        return case
    Team().log.warning(
        "the initial file %s is missing, so the density in the case, %g, is used", case.initial.path, case.mean_density
    )
    return case


def check_memory(plan: Plan, team: Team) -> None:
    """Refuses a run that a node's memory cannot hold. This is collective."""
    cure = f"Use more nodes, or lower {plan.case.kind.size_keys}."
    check_node_memory(plan.bytes_in_memory, team, subject=f"this case ({plan.size})", cure=cure)


def check_node_memory(bytes_on_this_rank: int, team: Team, subject: str, cure: str) -> None:
    """Refuses work for which the ranks of any node together need more memory than that node has. This is collective."""
    shortfall = node_shortfall(bytes_on_this_rank, team)
    if shortfall:
        raise InputError(f"{subject} {shortfall}. {cure}")
