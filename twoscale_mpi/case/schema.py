"""`Case`, which puts the sections of a case file together, and the quantities that follow from several of them."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from twoscale_mpi.case import checks
from twoscale_mpi.case.sections import (
    AnyLetterCase,
    Change,
    ContinuumSection,
    DomainSection,
    InitialSection,
    Integer,
    ModelSection,
    OutputSection,
    ParticlesSection,
    Section,
    TimeSection,
)
from twoscale_mpi.case.timeline import changed_values_at
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.state.kinds import BY_SOLVER, DENSITY_COLUMNS, Kind

_DEFAULT_DENSITY = 1e4  # This is the paper's: 10,000 organisms in a unit square.


class Case(Section):
    """Everything that defines a run. It is frozen: make one, or a changed copy, with `load_case`.

    Each key of a case file is an attribute, in the file's own units. A key that was left out for the program to
    choose is None; `Simulation.case` and `Run.case` have the chosen values. `change` holds the `[[change]]` tables,
    each with `.time` and `.model`.

    Example:
        >>> case = ts.load_case("spots", {"model.b": 5e-4})
        >>> case.model.b, case.domain.L, case.seed
        (0.0005, 1.0, None)
        >>> case
        <Case: 10,000 particles in a periodic box of 1 x 1, to t = 200; tanh, D0 = 0.0001, a = 1, b = 0.0005, ...>
    """

    solver: Annotated[Literal["particles", "continuum"], AnyLetterCase] = Field(
        default="particles", description='"particles" follows each organism, and "continuum" solves for their density.'
    )
    seed: Integer | None = Field(
        default=None,
        ge=0,
        lt=2**63,
        description="The seed of the random numbers. Default: a new one, which the run records.",
    )
    chosen: tuple[str, ...] = Field(
        default=(), description="The values that the program chose for keys which were left out."
    )
    model: ModelSection
    domain: DomainSection = Field(default_factory=DomainSection)
    time: TimeSection
    particles: ParticlesSection = Field(default_factory=ParticlesSection)
    continuum: ContinuumSection = Field(default_factory=ContinuumSection)
    initial: InitialSection = Field(default_factory=InitialSection)
    output: OutputSection = Field(default_factory=OutputSection)
    change: tuple[Change, ...] = ()

    @model_validator(mode="after")
    def _check_keys_together(self) -> Self:
        checks.check_coefficients(self.model)
        checks.check_axes(self.domain, self.grid)
        checks.check_radii(self.model, self.domain)
        checks.check_density_agrees_with_count(self.domain)
        # A file or an array brings its own number of particles.
        if self.kind.is_discrete and self.initial.kind not in ("file", "array"):
            checks.check_particle_count(self.population)
        checks.check_initial(self.initial, self.domain)
        checks.check_output(self.output, self.time.end)
        checks.check_changes(self.change)
        return self

    def model_at(self, time: float, nearest: Callable[[float], float] = float) -> ModelSection:
        """Returns the `[model]` section with the values that hold at a given time, after any changes up to then.

        Args:
            time: The time, in the case's unit. A change holds from its own time on.
            nearest: Rounds a change's time, as a solver with fixed steps does. It must keep times in their order.

        Returns:
            The section, with its keys as attributes.

        Example:
            >>> case = ts.load_case("spots", {"change": [{"time": 100, "model.D0": 2e-4}]})
            >>> case.model_at(99).D0, case.model_at(100).D0
            (0.0001, 0.0002)
        """
        return self.model.model_copy(update=changed_values_at(self.change, time, nearest))

    @property
    def kind(self) -> Kind:
        """The kind of state that the solver evolves: particles or a density."""
        return BY_SOLVER[self.solver]

    @property
    def has_jumps(self) -> bool:
        """Whether particles move by kinetic Monte Carlo, rather than in fixed steps."""
        return self.kind.is_discrete and self.particles.integrator == "jumps"

    @property
    def largest_D0(self) -> float:
        """The largest D0 that the model or any change sets."""
        changed_D0s = [change.model.D0 for change in self.change if change.model.D0 is not None]
        return max([self.model.D0, *changed_D0s])

    @property
    def population(self) -> float:
        """The integral of the density, which for particles is their number N.

        A pulse's height sets it, except that particles keep a number that `[domain]` gives them.
        """
        population = self._population_from_domain()
        keeps_particle_count = self.kind.is_discrete and population > 0
        if self.initial.kind == "pulse" and self.initial.height and not keeps_particle_count:
            diameter = self.initial.width or 0.0
            population = self.initial.height * ball_volume(diameter, self.domain.dim) / 2**self.domain.dim
        if population == 0:
            population = _DEFAULT_DENSITY * self.domain.volume
        if self.kind.is_discrete and math.isfinite(population):
            return round(population)
        return population

    def _population_from_domain(self) -> float:
        """Returns the population that `domain.N` or `domain.density` gives, or 0 if both are left out."""
        if self.domain.N:
            return self.domain.N
        if self.domain.density:
            return self.domain.density * self.domain.volume
        return 0

    @property
    def mean_density(self) -> float:
        return self.population / self.domain.volume

    @property
    def grid(self) -> tuple[int, ...]:
        """The continuum's number of cells along each axis. It is empty until they are chosen."""
        cells = self.continuum.cells
        if cells is None:
            return ()
        if isinstance(cells, int):
            return (cells,) * self.domain.dim
        return cells

    @property
    def size(self) -> str:
        """The size of the state in words, such as "10,000 particles"."""
        shape = (int(self.population),) if self.kind.is_discrete else self.grid
        return self.kind.describe(shape)

    def __repr__(self) -> str:
        size = f"{self.kind.solver} from {self.initial.path}" if has_unread_file(self) else self.size
        parts = [f"{size} in {self.domain.geometry}, to t = {self.time.end:g}", _describe_model(self.model)]
        if len(self.change) == 1:
            parts.append("1 change")
        elif self.change:
            parts.append(f"{len(self.change)} changes")
        if self.seed is not None:
            parts.append(f"seed {self.seed}")
        return f"<Case: {'; '.join(parts)}>"

    __str__ = __repr__


def _describe_model(model: ModelSection) -> str:
    parts = [model.response]
    if model.kernel != "top-hat":
        parts.append(f"kernel {model.kernel}")
    for name, value in model:
        is_unused_floor = name == "g_min" and value == 0
        if isinstance(value, float) and not is_unused_floor:
            parts.append(f"{name} = {value:g}")
    return ", ".join(parts)


def value_columns(case: Case) -> tuple[str, ...]:
    """Returns the stored columns that have one number for each particle or cell."""
    if case.kind.is_discrete and case.model.kernel != "top-hat":
        return (*case.kind.values, *DENSITY_COLUMNS)
    return case.kind.values


def with_section_values(case: Case, section: str, **values: Any) -> Case:
    """Returns a copy with new values in one section. They are not validated, so they must be the program's own."""
    new_section = getattr(case, section).model_copy(update=values)
    return case.model_copy(update={section: new_section})


def with_file_read(case: Case) -> Case:
    """Returns a copy that is marked as having taken its population from its initial file, if it has one."""
    initial = case.initial.model_copy()
    initial._is_file_read = initial.kind == "file"
    return case.model_copy(update={"initial": initial})


def has_unread_file(case: Case) -> bool:
    """Returns whether the case starts from a file that has not yet set its population."""
    return case.initial.kind == "file" and not case.initial._is_file_read
