"""The limits of a case, and the rules that join several of its keys.

`Case` calls these checks once each key has passed its own validation. They raise ValueError, as pydantic expects, with
a message that names the cure.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from twoscale_mpi.case.sections import (
    KIND_OF_INITIAL_KEY,
    MAX_PARTICLES,
    Change,
    DomainSection,
    InitialSection,
    ModelSection,
    OutputSection,
)
from twoscale_mpi.names import BUILT_IN_RESPONSES

MAX_STEPS = 2**53  # Beyond this, float64 cannot tell one step's number from the next.
MAX_OBSERVATIONS = 1_000_000
_MAX_FRAMES = 100_000
_MAX_CHANGES = 10_000
_MAX_SIDE_OVER_R_S = 1e7
_MAX_R_L_OVER_ARENA = 10


def check_coefficients(model: ModelSection) -> None:
    """Requires b and c for a built-in g. Whether a user's g needs them is known only once it is loaded."""
    if model.response not in BUILT_IN_RESPONSES:
        return
    for name in ("b", "c"):
        if getattr(model, name) is None:
            raise ValueError(f'model.{name} is missing. Add it, or start the file with preset = "spots".')


def check_axes(domain: DomainSection, grid: tuple[int, ...]) -> None:
    """Requires one side for each axis, and one number of cells too, unless the grid is still to be chosen."""
    _check_one_per_axis("domain.L", domain.box, domain.dim)
    if isinstance(domain.walls, tuple):
        _check_one_per_axis("domain.walls", domain.walls, domain.dim)
    if grid:
        _check_one_per_axis("continuum.cells", grid, domain.dim)


def _check_one_per_axis(key: str, values: Sequence[float], dim: int) -> None:
    if len(values) != dim:
        raise ValueError(f"{key} has {len(values)} values, but domain.dim = {dim}. Give one per axis.")


def check_radii(model: ModelSection, domain: DomainSection) -> None:
    if model.R_s >= model.R_l:
        raise ValueError(
            f"model.R_s = {model.R_s:g} is not less than model.R_l = {model.R_l:g}. Lower R_s or raise R_l."
        )
    periodic_sides = list(itertools.compress(domain.box, domain.geometry.periodic_axes))
    if periodic_sides and model.R_l > min(periodic_sides) / 2:
        raise ValueError(
            f"model.R_l = {model.R_l:g} is more than half the box, so a neighbourhood would overlap itself. "
            f"Raise domain.L to at least {2 * model.R_l:g}, or lower R_l."
        )
    if model.R_l > _MAX_R_L_OVER_ARENA * max(domain.box):
        raise ValueError(
            f"model.R_l = {model.R_l:g} is more than {_MAX_R_L_OVER_ARENA} times the arena, which is "
            f"{max(domain.box):g} across. Give the radii and the arena in the same unit of length."
        )
    if max(domain.box) > _MAX_SIDE_OVER_R_S * model.R_s:
        key = "domain.L" if domain.region is None else "domain.region"
        raise ValueError(f"{key} is more than {_MAX_SIDE_OVER_R_S:g} times model.R_s. Use a smaller box.")


def check_density_agrees_with_count(domain: DomainSection) -> None:
    """Allows both `density` and `N`, as a run's own case has them, if they agree to within half an organism."""
    if domain.N is None or domain.density is None:
        return
    population = domain.density * domain.volume
    if abs(population - domain.N) > 0.5:
        raise ValueError(
            f"domain.N = {domain.N} disagrees with domain.density = {domain.density:g}, which gives "
            f"{population:g} in this box. Keep one of the two."
        )


def check_particle_count(count: float) -> None:
    if not 1 <= count <= MAX_PARTICLES:
        raise ValueError(
            f"this density and box give {count:g} particles, but the number must be from 1 to {MAX_PARTICLES:.2g}. "
            "Change domain.density, domain.N, or the size of the domain."
        )


def check_initial(initial: InitialSection, domain: DomainSection) -> None:
    for name, required_kind in KIND_OF_INITIAL_KEY.items():
        # An array from Python, like a file, may hold either positions or a density.
        has_effect = initial.kind == required_kind or (name == "holds" and initial.kind == "array")
        if getattr(initial, name) is not None and not has_effect:
            raise ValueError(
                f'initial.{name} has no effect with initial.kind = "{initial.kind}". '
                f'Set initial.kind = "{required_kind}", or remove it.'
            )
    if initial.kind == "file" and not initial.path:
        raise ValueError('initial.kind = "file" needs initial.path: a .npy, a CSV or a run\'s folder.')
    shortest_side = min(domain.box)
    if initial.kind == "pulse" and (initial.width is None or initial.width > shortest_side):
        raise ValueError(
            f'initial.kind = "pulse" needs initial.width, the diameter of the pulse. '
            f"Set it to at most the shortest side of the box, {shortest_side:g}."
        )
    if initial.kind == "pulse" and isinstance(domain.region, str):
        _check_pulse_fits_arena(initial.width or 0.0, domain)


def _check_pulse_fits_arena(width: float, domain: DomainSection) -> None:
    arena = domain.geometry
    centre = arena.origin + np.divide(arena.sides, 2)
    max_width = 2 * float(arena.distance_to_edge(centre[None], max(arena.sides))[0])
    if width > max_width + arena.tolerance:
        cure = f"Lower initial.width to less than {max_width:.6g}, or start" if max_width > 0 else "Start"
        raise ValueError(f"a pulse at the centre of the bounding box would reach beyond the walls. {cure} from a file.")


def check_output(output: OutputSection, end: float) -> None:
    schedules = [name for name in ("every", "times", "per_decade") if getattr(output, name) is not None]
    if len(schedules) > 1:
        raise ValueError(f"output.{schedules[0]} and output.{schedules[1]} both say when to save. Keep one.")
    if output.first and not output.per_decade:
        raise ValueError("output.first has no effect without output.per_decade. Add that, or remove it.")
    _check_interval("output.every", output.every, end, _MAX_FRAMES)
    _check_interval("output.observe_every", output.observe_every, end, MAX_OBSERVATIONS)
    if output.times is not None and len(output.times) > _MAX_FRAMES:
        raise ValueError(f"output.times lists more than {_MAX_FRAMES:,} times. Give fewer.")


def _check_interval(key: str, interval: float | None, end: float, max_count: int) -> None:
    if interval is not None and end > max_count * interval:
        raise ValueError(
            f"{key} = {interval:g} would save more than {max_count:,} times. Raise it to at least {end / max_count:g}."
        )


def check_changes(changes: Sequence[Change]) -> None:
    if len(changes) > _MAX_CHANGES:
        raise ValueError(f"there are more than {_MAX_CHANGES:,} [[change]] tables. Give fewer.")
    times_and_keys = set()
    for change in changes:
        if change.stopped_short_of is not None and change.stopped_short_of <= change.time:
            raise ValueError(
                f"the [[change]] at time = {change.time:g} has a stopped_short_of that is not after its time. "
                "Remove stopped_short_of, which only the program needs to write."
            )
        effects = change.effects
        if not effects:
            raise ValueError(
                f"the [[change]] at time = {change.time:g} changes nothing. Add a line such as model.b = 5e-4."
            )
        for key in effects:
            if (change.time, key) in times_and_keys:
                raise ValueError(f"two [[change]] tables set {key} at time = {change.time:g}. Keep one.")
            times_and_keys.add((change.time, key))
