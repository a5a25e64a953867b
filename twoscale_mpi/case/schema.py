"""The keys of a case, their limits, and what follows from them. Lengths and times are in any one unit."""

import json
import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from twoscale_mpi.case.functions import is_function_name
from twoscale_mpi.geometry import PeriodicBox
from twoscale_mpi.kinds import BY_SOLVER, Kind
from twoscale_mpi.model.neighbourhood import ball_volume
from twoscale_mpi.names import BUILT_IN_RESPONSES, CONTINUUM_INTEGRATORS, PARTICLE_INTEGRATORS

MOST_PARTICLES = 2**40
MOST_STEPS = 2**53
MOST_FRAMES = 100_000
MOST_OBSERVATIONS = 1_000_000
MOST_CHANGES = 10_000
MOST_RADII_ACROSS_BOX = 1e7
_BUILT_IN = ", ".join(map(json.dumps, BUILT_IN_RESPONSES))


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _response(value: Any) -> Any:
    if _word(value) in BUILT_IN_RESPONSES:
        return _word(value)
    if not isinstance(value, str) or not (value.rpartition(":")[0].lower().endswith(".py") or is_function_name(value)):
        raise ValueError(f'must be {_BUILT_IN} or "my_file.py:my_g"')
    return value


def _one_of(names: tuple[str, ...]) -> BeforeValidator:
    def check(value: Any) -> Any:
        if _word(value) not in names:
            raise ValueError(f"must be {' or '.join(map(repr, names))}")
        return _word(value)

    return BeforeValidator(check)


Real = Annotated[float, BeforeValidator(_not_a_flag)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Positive = Annotated[Real, Field(gt=0)]
NotNegative = Annotated[Real, Field(ge=0)]
Length = Annotated[Real, Field(ge=1e-100, le=1e100)]
Cells = Annotated[Whole, Field(ge=1, le=2**30)]
Word = BeforeValidator(_word)


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Model(Section):
    D0: Positive = Field(default=1e-4, description="the largest diffusivity, in length^2 / time")
    a: Real = Field(default=1.0, description="the drive is u = a - b rho_s + c rho_l")
    b: Real | None = Field(default=None, description="how much close neighbours slow an organism")
    c: Real | None = Field(default=None, description="how much a crowded wider area speeds it up")
    R_s: Length = Field(default=0.05, description="radius of the close neighbourhood")
    R_l: Length = Field(default=0.1, description="radius of the wider one: above R_s, at most half the box")
    response: Annotated[str, BeforeValidator(_response)] = Field(
        default="tanh",
        description=f'{_BUILT_IN}, or "my_file.py:my_g": g(u) or g(rho_s, rho_l)',
    )
    g_min: Real = Field(default=0.0, ge=0, le=1, description="a floor: g becomes g_min + (1 - g_min) g")
    g_max: Positive | None = Field(
        default=None, description="your own g is refused above this; left out: 1 for g(rho_s, rho_l)"
    )
    count_self: bool = Field(default=True, description="particles: whether each is its own neighbour")


class NewValues(Section):
    D0: Positive | None = None
    a: Real | None = None
    b: Real | None = None
    c: Real | None = None
    g_min: Real | None = Field(default=None, ge=0, le=1)


class Change(Section):
    time: NotNegative
    model: NewValues

    @property
    def values(self) -> dict[str, float]:
        return self.model.model_dump(exclude_none=True)


class Domain(Section):
    dim: Whole = Field(default=2, ge=1, le=2, description="1 or 2")
    L: Length | tuple[Length, ...] = Field(default=1.0, description="side of the periodic box, or [Lx, Ly]")
    density: Positive | None = Field(default=None, description="mean density; with neither this nor N, 1e4")
    N: Whole | None = Field(default=None, ge=1, le=MOST_PARTICLES, description="the population, in place of density")

    @property
    def box(self) -> tuple[float, ...]:
        """The side along each axis."""
        return self.L if isinstance(self.L, tuple) else (self.L,) * self.dim

    @property
    def volume(self) -> float:
        return math.prod(self.box)


class Time(Section):
    end: NotNegative = Field(description="when the run ends")
    dt: Positive | None = Field(
        default=None,
        description="particles: the step, or the mean wait between jumps at g = 1; left out: chosen from D0 and R_s",
    )


class Particles(Section):
    integrator: Annotated[str, _one_of(PARTICLE_INTEGRATORS)] = Field(
        default="steps", description='"steps", the paper\'s; or "jumps", which pay for motion and not for time'
    )
    window: Real | None = Field(
        default=None,
        ge=1e-4,
        le=0.5,
        description="jumps: the share of the particles that move in a window; left out: 0.1",
    )
    strips: Whole | None = Field(
        default=None, ge=1, le=2**20, description="jumps: how many the box is cut into; 1 is exact, but uses one rank"
    )


class Continuum(Section):
    cells: Cells | tuple[Cells, ...] | None = Field(
        default=None, description="cells along each axis, or [nx, ny]; left out: chosen from L and R_s"
    )
    integrator: Annotated[str, _one_of(CONTINUUM_INTEGRATORS)] = Field(
        default="adaptive", description=" or ".join(map(json.dumps, CONTINUUM_INTEGRATORS))
    )
    dt: Positive | None = Field(default=None, description="euler: the step; left out: a stable one")
    tolerance: Real | None = Field(
        default=None, ge=1e-12, lt=1, description="adaptive: the relative error allowed in a step"
    )


class Initial(Section):
    kind: Annotated[Literal["uniform", "pulse", "file", "array"], Word] = Field(
        default="uniform", description='"uniform", "pulse" or "file"'
    )
    noise: Real | None = Field(
        default=None, ge=0, le=1, description="continuum: relative white noise; left out: 0.01 if uniform, else 0"
    )
    width: Length | None = Field(default=None, description="pulse: its diameter; it is centred in the box")
    height: Positive | None = Field(default=None, description="pulse: its density; left out: it holds the population")
    path: str | None = Field(default=None, description="file: a .npy, a CSV of positions, or another run's folder")
    frame: Whole | None = Field(default=None, description="file: which frame of that run; left out: the last")
    holds: Annotated[Literal["positions", "density"], Word] | None = Field(
        default=None, description='file: what a .npy holds, "positions" or "density"; left out: told by its shape'
    )
    _is_read: bool = False  # whether the file has set the population already


class Output(Section):
    every: Positive | None = Field(
        default=None, description="time between frames; left out: 1/20 of the run, or log-spaced for jumps"
    )
    times: tuple[NotNegative, ...] | None = Field(
        default=None, description="or these times; [] for first and last only"
    )
    per_decade: Whole | None = Field(
        default=None, ge=1, le=1000, description="or this many frames in each factor of 10"
    )
    first: Positive | None = Field(default=None, description="per_decade: the first time after 0; left out: 1")
    observe_every: Positive | None = Field(default=None, description="also record observables and S(k) this often")
    clusters: bool | None = Field(
        default=None, description="also record the number of clusters and their hollowness; left out: with jumps"
    )
    checkpoint_seconds: Positive = Field(default=600.0, description="wall-clock time between checkpoints")


class Case(Section):
    """Everything that defines a run. It is frozen: make one, or a changed copy, with `load_case`.

    Each key of a case file is an attribute, in the file's own units. One that was left out for the program to
    choose is None, until `Simulation.case` or `Run.case` gives it filled in. `change` holds the `[[change]]`
    tables, each with `.time` and `.model`.

    Example:
        >>> case = ts.load_case("spots", {"model.b": 5e-4})
        >>> case.model.b, case.domain.L, case.seed
        (0.0005, 1.0, None)
        >>> case
        <Case: 10,000 particles in a periodic box of 1 x 1, to t = 200; tanh, D0 = 0.0001, a = 1, b = 0.0005, ...>
    """

    solver: Annotated[Literal["particles", "continuum"], Word] = Field(
        default="particles", description='"particles" or "continuum"'
    )
    seed: Whole | None = Field(default=None, ge=0, lt=2**63, description="left out: drawn once and recorded")
    model: Model
    domain: Domain = Field(default_factory=Domain)
    time: Time
    particles: Particles = Field(default_factory=Particles)
    continuum: Continuum = Field(default_factory=Continuum)
    initial: Initial = Field(default_factory=Initial)
    output: Output = Field(default_factory=Output)
    change: tuple[Change, ...] = ()

    def model_at(self, time: float, nearest: Callable[[float], float] = float) -> Model:
        """The `[model]` section as the changes have left it at a time.

        Args:
            time: In the case's unit. A change holds from its own time on.
            nearest: Rounds a change's time, as a solver with fixed steps does.

        Returns:
            The section, with its keys as attributes.

        Example:
            >>> case = ts.load_case("spots", {"change": [{"time": 100, "model.D0": 2e-4}]})
            >>> case.model_at(99).D0, case.model_at(100).D0
            (0.0001, 0.0002)
        """
        due = sorted((change for change in self.change if nearest(change.time) <= time), key=lambda change: change.time)
        return self.model.model_copy(update={key: value for change in due for key, value in change.values.items()})

    @property
    def kind(self) -> Kind:
        return BY_SOLVER[self.solver]

    @property
    def has_jumps(self) -> bool:
        return self.kind.is_discrete and self.particles.integrator == "jumps"

    @property
    def largest_D0(self) -> float:
        return max([self.model.D0, *(change.model.D0 or 0.0 for change in self.change)])

    @property
    def size(self) -> str:
        """In words."""
        return self.kind.describe((int(self.population),) if self.kind.is_discrete else self.grid)

    def __repr__(self) -> str:
        model = self.model
        numbers = [
            f"{key} = {value:g}" for key, value in model if isinstance(value, float) and (value or key != "g_min")
        ]
        changes = f"; {len(self.change)} change{'s' * (len(self.change) > 1)}" if self.change else ""
        size = f"{self.kind.solver} from {self.initial.path}" if has_unread_file(self) else self.size
        seed = "" if self.seed is None else f"; seed {self.seed}"
        where = f"in {PeriodicBox(self.domain.box)}, to t = {self.time.end:g}"
        return f"<Case: {size} {where}; {', '.join([model.response, *numbers])}{changes}{seed}>"

    __str__ = __repr__

    @property
    def population(self) -> float:
        """The integral of the density; N for particles.

        A pulse's height sets it, except that particles keep a number that the domain gives them.
        """
        domain, initial = self.domain, self.initial
        given = domain.N or (domain.density and domain.density * domain.volume)
        if initial.kind == "pulse" and initial.height and not (given and self.kind.is_discrete):
            given = initial.height * ball_volume(initial.width or 0.0, domain.dim) / 2**domain.dim
        total = given or 1e4 * domain.volume
        return round(total) if self.kind.is_discrete and math.isfinite(total) else total

    @property
    def mean_density(self) -> float:
        return self.population / self.domain.volume

    @property
    def grid(self) -> tuple[int, ...]:
        """Cells along each axis; empty until they are chosen."""
        cells = self.continuum.cells
        return (cells,) * self.domain.dim if isinstance(cells, int) else cells or ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        for check in (_check_model, _check_geometry, _check_population, _check_initial, _check_output, _check_changes):
            check(self)
        return self


def filled_in(case: Case, section: str, **values: Any) -> Case:
    """A copy with values that the program chose, and that need no validation."""
    return case.model_copy(update={section: getattr(case, section).model_copy(update=values)})


def with_file_read(case: Case) -> Case:
    """A copy that knows that its population is that of its initial file."""
    case = filled_in(case, "initial")
    case.initial._is_read = case.initial.kind == "file"
    return case


def has_unread_file(case: Case) -> bool:
    return case.initial.kind == "file" and not case.initial._is_read


def _check_model(case: Case) -> None:
    for key in ("b", "c"):  # a user's g may not need them, which shows once it is loaded
        if getattr(case.model, key) is None and case.model.response in BUILT_IN_RESPONSES:
            raise ValueError(f'model.{key} is missing. Add it, or start the file with preset = "spots".')


def _check_changes(case: Case) -> None:
    if len(case.change) > MOST_CHANGES:
        raise ValueError(f"there are more than {MOST_CHANGES:,} [[change]] tables. Give fewer.")
    seen = set()
    for change in case.change:
        if not change.values:
            raise ValueError(
                f"the [[change]] at time = {change.time:g} changes nothing. Add a line such as model.b = 5e-4."
            )
        for key in change.values:
            if (change.time, key) in seen:
                raise ValueError(f"two [[change]] tables set model.{key} at time = {change.time:g}. Keep one.")
            seen.add((change.time, key))


def _check_geometry(case: Case) -> None:
    model, domain = case.model, case.domain
    for key, values in (("domain.L", domain.box), ("continuum.cells", case.grid)):
        if len(values) != domain.dim and (values or key == "domain.L"):
            raise ValueError(f"{key} has {len(values)} values, but domain.dim = {domain.dim}. Give one per axis.")
    if model.R_s >= model.R_l:
        raise ValueError(
            f"model.R_s = {model.R_s:g} is not less than model.R_l = {model.R_l:g}. Lower R_s or raise R_l."
        )
    if model.R_l > min(domain.box) / 2:
        raise ValueError(
            f"model.R_l = {model.R_l:g} is more than half the box, so a neighbourhood would overlap itself. "
            f"Raise domain.L to at least {2 * model.R_l:g}, or lower R_l."
        )
    if max(domain.box) > MOST_RADII_ACROSS_BOX * model.R_s:
        raise ValueError(f"domain.L is more than {MOST_RADII_ACROSS_BOX:g} times model.R_s. Use a smaller box.")


def _check_population(case: Case) -> None:
    domain = case.domain
    if domain.N and domain.density and abs(domain.density * domain.volume - domain.N) > 0.5:
        raise ValueError(
            f"domain.N = {domain.N} disagrees with domain.density = {domain.density:g}, which gives "
            f"{domain.density * domain.volume:g} in this box. Keep one of the two."
        )
    if (
        case.kind.is_discrete
        and case.initial.kind not in ("file", "array")
        and not 1 <= case.population <= MOST_PARTICLES
    ):
        raise ValueError(
            f"this density and box give {case.population:g} particles, but 1 to {MOST_PARTICLES:.2g} are "
            "possible. Change domain.density, domain.N or domain.L."
        )


def _check_initial(case: Case) -> None:
    initial = case.initial
    for key, kind in (("width", "pulse"), ("height", "pulse"), ("path", "file"), ("frame", "file"), ("holds", "file")):
        if getattr(initial, key) is not None and initial.kind != kind and (key != "holds" or initial.kind != "array"):
            raise ValueError(
                f'initial.{key} has no effect with initial.kind = "{initial.kind}". '
                f'Set initial.kind = "{kind}", or remove it.'
            )
    if initial.kind == "file" and not initial.path:
        raise ValueError('initial.kind = "file" needs initial.path: a .npy, a CSV or a run\'s folder.')
    side = min(case.domain.box)
    if initial.kind == "pulse" and not 0 < (initial.width or 0) <= side:
        raise ValueError(f'initial.kind = "pulse" needs an initial.width of at most the box\'s side, {side:g}.')


def _check_output(case: Case) -> None:
    output = case.output
    given = [key for key in ("every", "times", "per_decade") if getattr(output, key) is not None]
    if len(given) > 1:
        raise ValueError(f"output.{given[0]} and output.{given[1]} both say when to save. Keep one.")
    if output.first and not output.per_decade:
        raise ValueError("output.first has no effect without output.per_decade. Add that, or remove it.")
    for key, most in (("every", MOST_FRAMES), ("observe_every", MOST_OBSERVATIONS)):
        if case.time.end > most * (getattr(output, key) or math.inf):
            raise ValueError(
                f"output.{key} = {getattr(output, key):g} would save more than {most:,} times. "
                f"Raise it to at least {case.time.end / most:g}."
            )
    if len(output.times or ()) > MOST_FRAMES:
        raise ValueError(f"output.times lists more than {MOST_FRAMES:,} times. Give fewer.")
