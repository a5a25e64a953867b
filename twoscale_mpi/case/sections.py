"""The sections of a case file, as frozen pydantic models that give each key's type, range and default.

Lengths and times are in any one pair of units. A key's `description` is the comment that `twoscale init` writes beside
it. Where a default is None, the key is optional or the program chooses its value when it plans the run.
"""

import json
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from twoscale_mpi.case.functions import is_function_name
from twoscale_mpi.domain.arenas import Description, arena_of, arena_on_map, box_with_walls
from twoscale_mpi.domain.base import Domain
from twoscale_mpi.names import BUILT_IN_KERNELS, BUILT_IN_RESPONSES, CONTINUUM_INTEGRATORS, PARTICLE_INTEGRATORS

MAX_PARTICLES = 2**40
_MAX_NOISE_OF_A_CHANGE = 0.1  # Up to this relative noise, no cell can become negative.
_QUOTED_BUILT_IN_RESPONSES = ", ".join(map(json.dumps, BUILT_IN_RESPONSES))
_QUOTED_BUILT_IN_KERNELS = ", ".join(map(json.dumps, BUILT_IN_KERNELS))
_QUOTED_CONTINUUM_INTEGRATORS = " or ".join(map(json.dumps, CONTINUUM_INTEGRATORS))


def _refuse_boolean(value: Any) -> Any:
    """Refuses `true` and `false`, which pydantic would take as 1 and 0."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _text_as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _built_in_or_function(names: tuple[str, ...], example: str) -> BeforeValidator:
    """Returns a validator that accepts a built-in name, "file.py:function", or the name of a registered function."""

    def validate(value: Any) -> Any:
        if _lower_case(value) in names:
            return _lower_case(value)
        if isinstance(value, str):
            path, _, _ = value.rpartition(":")
            if path.lower().endswith(".py") or is_function_name(value):
                return value
        raise ValueError(f'must be {", ".join(map(json.dumps, names))} or "{example}"')

    return BeforeValidator(validate)


def _validate_region(description: Description) -> Description:
    arena_of(description)
    return description


def _one_of(names: tuple[str, ...]) -> BeforeValidator:
    """Returns a validator that accepts any of these names, in any letter case."""

    def validate(value: Any) -> Any:
        name = _lower_case(value)
        if name not in names:
            raise ValueError(f"must be {' or '.join(map(repr, names))}")
        return name

    return BeforeValidator(validate)


Real = Annotated[float, BeforeValidator(_refuse_boolean)]
Integer = Annotated[int, BeforeValidator(_refuse_boolean)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Length = Annotated[Real, Field(ge=1e-100, le=1e100)]  # Areas and their inverses then stay well within float64.
CellCount = Annotated[Integer, Field(ge=1, le=2**30)]
AnyLetterCase = BeforeValidator(_lower_case)
_TextOrList = BeforeValidator(_text_as_list)


class Section(BaseModel):
    """A table of a case file. Its validator is built at first use, which shortens the program's start."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class ModelSection(Section):
    """The `[model]` section: an organism's diffusivity is D0 g(a - b rho_s + c rho_l)."""

    D0: Positive = Field(
        default=1e-4, description="The diffusivity at g = 1, in length^2 / time. An organism's diffusivity is D0 g."
    )
    a: Real = Field(
        default=1.0,
        description="g depends on the drive u = a - b rho_s + c rho_l. This is the drive with no neighbours.",
    )
    b: Real | None = Field(
        default=None, description="How much the density within R_s, called rho_s, slows an organism."
    )
    c: Real | None = Field(default=None, description="How much the density within R_l, called rho_l, speeds it up.")
    R_s: Length = Field(default=0.05, description="The radius of the short-range neighbourhood.")
    R_l: Length = Field(
        default=0.1,
        description="The radius of the long-range neighbourhood: more than R_s, and at most half of a periodic box.",
    )
    response: Annotated[str, _built_in_or_function(BUILT_IN_RESPONSES, "my_file.py:my_g")] = Field(
        default="tanh",
        description=f"The function g: {_QUOTED_BUILT_IN_RESPONSES}, or your own g(u) or g(rho_s, rho_l) "
        'as "my_file.py:my_g".',
    )
    kernel: Annotated[str, _built_in_or_function(BUILT_IN_KERNELS, "my_file.py:shape")] = Field(
        default="top-hat",
        description=f"How a neighbour's weight falls with its distance: {_QUOTED_BUILT_IN_KERNELS}, or your own "
        'function of r / R as "my_file.py:shape".',
    )
    g_min: Real = Field(
        default=0.0, ge=0, le=1, description="A lower limit on the mobility: g is replaced by g_min + (1 - g_min) g."
    )
    g_max: Positive | None = Field(
        default=None,
        description="The run stops if your own g exceeds this. Default: 1 for g(rho_s, rho_l), none for g(u).",
    )
    count_self: bool = Field(
        default=True, description="For particles: whether each one counts itself among its neighbours."
    )


class ChangedParameters(Section):
    """The keys of `[model]` that a `[[change]]` may set. None leaves a parameter as it is."""

    D0: Positive | None = None
    a: Real | None = None
    b: Real | None = None
    c: Real | None = None
    g_min: Real | None = Field(default=None, ge=0, le=1)


class Change(Section):
    """A `[[change]]` table: parameters that take new values from a given time on.

    Attributes:
        noise: Relative white noise that is added to a continuum's density at that time.
        stopped_short_of: For a change that was made after an early stop, the time that the run was heading for.
    """

    time: NonNegative
    model: ChangedParameters
    noise: Real | None = Field(default=None, ge=0, le=_MAX_NOISE_OF_A_CHANGE)
    stopped_short_of: Positive | None = None

    @property
    def values(self) -> dict[str, float]:
        """The new values of parameters, by names such as "b"."""
        return self.model.model_dump(exclude_none=True)

    @property
    def effects(self) -> dict[str, float]:
        """The new values and any noise, by their keys in the table, such as "model.b" and "noise"."""
        effects = {f"model.{name}": value for name, value in self.values.items()}
        if self.noise is not None:
            effects["noise"] = self.noise
        return effects

    def describe(self) -> str:
        """Returns the effects as text, such as "b = 0.0005, noise = 0.01"."""
        return ", ".join(f"{key.removeprefix('model.')} = {value:g}" for key, value in self.effects.items())


class DomainSection(Section):
    """The `[domain]` section: the box or the arena, and the population in it."""

    dim: Integer = Field(default=2, ge=1, le=2, description="The number of dimensions: 1 or 2.")
    L: Length | tuple[Length, ...] = Field(default=1.0, description="The side of the box, or [Lx, Ly] for a rectangle.")
    walls: bool | tuple[bool, ...] | None = Field(
        default=None,
        description="Whether the box has reflecting walls. [true, false] is a channel with walls at both ends of x. "
        "Default: the box is periodic.",
    )
    region: Annotated[str | tuple[Real, ...], AfterValidator(_validate_region)] | None = Field(
        default=None,
        description="In place of L: an arena of any shape, with walls. Give the file of its outline, or "
        "[X0, X1, Y0, Y1].",
    )
    crs: str | None = Field(
        default=None,
        description='The coordinate system of the region, such as "EPSG:32632", or "local" for plain lengths. '
        "Default: the one that its file declares.",
    )
    density: Positive | None = Field(
        default=None, description="The mean number of organisms per unit of area (in 1D, of length). Default: 1e4."
    )
    N: Integer | None = Field(
        default=None, ge=1, le=MAX_PARTICLES, description="The number of organisms. Give this or density."
    )

    @property
    def box(self) -> tuple[float, ...]:
        """The side along each axis. For a region, they are the sides of its bounding box."""
        if self.region is not None:
            return self.geometry.sides
        return self.L if isinstance(self.L, tuple) else (self.L,) * self.dim

    @property
    def geometry(self) -> Domain:
        """The domain that these keys describe."""
        if self.region is not None:
            return arena_on_map(self.region, self.crs)
        walls = self.walls if isinstance(self.walls, tuple) else (bool(self.walls),) * self.dim
        return box_with_walls(self.box, walls)

    @property
    def volume(self) -> float:
        return self.geometry.volume


class TimeSection(Section):
    end: NonNegative = Field(description="The time at which the run ends.")
    dt: Positive | None = Field(
        default=None,
        description="For particles: the time step, or the mean time between jumps at g = 1. Default: from D0 and R_s.",
    )


class ParticlesSection(Section):
    integrator: Annotated[str, _one_of(PARTICLE_INTEGRATORS)] = Field(
        default="steps",
        description='"steps" moves all particles at each time step. "jumps" is faster when most barely move.',
    )
    window: Real | None = Field(
        default=None,
        ge=1e-4,
        le=0.5,
        description="For jumps: the fraction of the particles that move in one time window. Default: 0.1.",
    )
    strips: Integer | None = Field(
        default=None,
        ge=1,
        le=2**20,
        description="For jumps: how many strips the box is cut into. 1 is exact, but uses only one MPI rank.",
    )
    bands: Integer | None = Field(
        default=None,
        ge=1,
        le=2**20,
        description="For jumps: how many bands cut the strips along y. More bands let more MPI ranks work at once.",
    )


class ContinuumSection(Section):
    cells: CellCount | tuple[CellCount, ...] | None = Field(
        default=None, description="The number of grid cells along each axis, or [nx, ny]. Default: from L and R_s."
    )
    integrator: Annotated[str, _one_of(CONTINUUM_INTEGRATORS)] = Field(
        default="adaptive", description=f"The method of time stepping: {_QUOTED_CONTINUUM_INTEGRATORS}."
    )
    transform: Annotated[Literal["pfft", "blocked"], AnyLetterCase] | None = Field(
        default=None,
        description='The parallel FFT: "pfft" or "blocked". Default: "pfft" on several nodes, if it is installed.',
    )
    dt: Positive | None = Field(default=None, description='For "euler": the time step. Default: a stable one.')
    tolerance: Real | None = Field(
        default=None,
        ge=1e-12,
        lt=1,
        description='For "adaptive" and "explicit": the relative error that is allowed in one step.',
    )


class InitialSection(Section):
    """The `[initial]` section. The kind "array" records that the initial state was given from Python."""

    kind: Annotated[Literal["uniform", "pulse", "file", "array"], AnyLetterCase] = Field(
        default="uniform", description='The initial state: "uniform", "pulse" or "file".'
    )
    noise: Real | None = Field(
        default=None,
        ge=0,
        le=1,
        description="For the continuum: the relative noise in each cell. Default: 0.01 if uniform, otherwise 0.",
    )
    width: Length | None = Field(
        default=None, description="For a pulse: its diameter. The pulse is at the centre of the box."
    )
    height: Positive | None = Field(
        default=None,
        description="For a pulse: its density. Default: the density at which it holds the whole population.",
    )
    path: str | None = Field(
        default=None, description="For a file: the path of a .npy file, a CSV of positions, or another run's folder."
    )
    frame: Integer | None = Field(
        default=None, description="For a run's folder: the number of the frame to start from. Default: the last."
    )
    holds: Annotated[Literal["positions", "density"], AnyLetterCase] | None = Field(
        default=None,
        description='For a .npy file: whether it holds "positions" or a "density". Default: from its shape.',
    )
    columns: Annotated[tuple[str | int, ...], _TextOrList] | None = Field(
        default=None,
        description='For a table: its x and y columns, as ["Easting", "Northing"]. Default: from their names.',
    )
    where: Annotated[tuple[str, ...], _TextOrList] | None = Field(
        default=None, description='For a table: a condition that selects its rows, such as "FRAME=3".'
    )
    _is_file_read: bool = False  # Once the file has been read, `[domain]` holds the population that it gives.


# Each of these keys of `[initial]` has an effect only with one `initial.kind`.
KIND_OF_INITIAL_KEY = {
    "width": "pulse",
    "height": "pulse",
    "path": "file",
    "frame": "file",
    "holds": "file",
    "columns": "file",
    "where": "file",
}


class OutputSection(Section):
    every: Positive | None = Field(
        default=None,
        description="The time between saved frames. Default: 1/20 of the run, or log-spaced if it is very long.",
    )
    times: tuple[NonNegative, ...] | None = Field(
        default=None,
        description="In place of every: a list of times to save. [] saves only the first and the last frame.",
    )
    per_decade: Integer | None = Field(
        default=None,
        ge=1,
        le=1000,
        description="In place of every: the number of log-spaced frames for each factor of 10 in time.",
    )
    first: Positive | None = Field(
        default=None, description="With per_decade: the time of the first frame after 0. Default: 1."
    )
    observe_every: Positive | None = Field(
        default=None, description="The time between extra records of the observables and the structure factor S(k)."
    )
    clusters: bool | None = Field(
        default=None,
        description="Whether to record the number and hollowness of clusters. Default: for jumps and very long runs.",
    )
    checkpoint_seconds: Positive = Field(
        default=600.0, description="The wall-clock time between checkpoints, in seconds."
    )
