"""The result of a fit, as users see it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from twoscale_mpi.case.physics import linear_theory_of
from twoscale_mpi.case.schema import Case
from twoscale_mpi.inference.fitting.diagnostics import Diagnostics

# The index is the number of scales.
MODEL_NAMES = ("no interaction", "one scale", "two scales")


class Parameter(NamedTuple):
    """An estimate, with the ends of its 95% confidence interval.

    All three are None if the tracks cannot settle the parameter, and `note` then says why. For a parameter that was
    fixed, all three are its value, and `note` is "fixed".
    """

    value: float | None
    low: float | None
    high: float | None
    note: str | None = None


@dataclass(frozen=True, repr=False)
class Fit:
    """The model's parameters, as estimated from tracks. `fit` returns one, and `plot` draws it.

    Lengths and times are in the tracks' units. A step is one animal's move from one frame to the next. In 1D, read
    "length" for "area".

    Attributes:
        parameters: D0 (length^2 / time), a (no unit), b and c (area), and R_s and R_l (length), by name. Each has a
            `.value`, and the ends `.low` and `.high` of its 95% confidence interval. These are None if the tracks
            cannot settle the parameter, and its `.note` then says why.
        scales: The number of scales that are established as interactions: 0, 1 or 2. It is tested with b, c and the
            radii free, even if some of them were fixed.
        evidence: The tests behind `scales`, as a dictionary. "one_scale" and "two_scales" are the evidence for the
            first and for the second scale, in standard errors. A scale is accepted if its evidence exceeds "needed",
            which happens by chance with a probability of at most about "false_alarm_rate". "shift_control" is the
            evidence that neighbours affect mobility at all, and "shifted_copies" is the strongest such evidence in 19
            copies of the tracks in which no animal can have influenced another.
        geometry: The box or the region, in words.
        animals: The number of tracks. A row without an id counts as one.
        frames: The number of frames.
        steps: The number of steps that the estimates are based on.
        density: The mean number of animals per unit of area.
        share_of_steps_that_are_0: The fraction of the steps, from 0 to 1, in which the position does not change.
        resolution: The spacing of the grid that the positions were rounded to (length), or None if none was detected.
        noise: The standard deviation of the measurement error in one coordinate (length), or None if it cannot be
            distinguished from 0, or from motion.
        frames_too_far_apart: Whether the neighbours change so much between frames that it biases the estimates. If so,
            `warnings` says how that was corrected.
        staleness: The weight, without a unit, that a step gives to the neighbours in its last frame and not its first.
            It is near 0 if the frames are close enough, and approaches 1/2 if they are far apart.
        linear_theory: What linear stability theory predicts for `case`, in words, if its values are settled.
        warnings: Sentences about anything that may bias the result.
        is_pooled: Whether the estimates compare all steps with one another. If mobility has other causes than
            neighbours, they compare only an animal's steps within 10 frames, and D0 is a mean over animals, places and
            times.
        log_mobility_variance: The variance of the logarithm of the mobility over the steps, as far as causes are found.
        variation: The share of that variance that is due to "neighbours", "animals", "place", "time"
            and "other" causes. The shares add up to 1, or are all 0 if no variation is found.
        is_smooth: Whether there is one scale, whose effect fades gradually with distance.
        has_unproven_association: Whether mobility is associated with density in a way that cannot be told from the
            other causes. That is not counted in `scales`.
        contact_distance: The distance that the animals' bodies keep (length), or None if they keep none.
        steps_left_out: The number of steps that were not used, for each reason.
        kernel: The kernel that the parameters are for, as `model.kernel` names it.
        kernel_evidence: If a kernel was asked for and there is a scale: by how many standard errors each kernel fits
            worse than the best one, which comes first. More than 1.96 rules a kernel out. Otherwise it is empty.
        case: A `Case` with the best values, settled or not, and with the tracks' density, extent and duration. If the
            tracks are from an arena, the case has that arena.

    Example:
        >>> result = ts.fit("runs/tracks")
        >>> result.scales, round(result.parameters["R_s"].value, 3)
        (2, 0.05)
    """

    parameters: dict[str, Parameter]
    scales: int
    evidence: dict[str, float]
    geometry: str
    animals: int
    frames: int
    steps: int
    density: float
    share_of_steps_that_are_0: float
    resolution: float | None
    noise: float | None
    frames_too_far_apart: bool
    staleness: float
    warnings: list[str]
    case: Case
    diagnostics: Diagnostics  # It is for the picture, and is not public.
    is_pooled: bool = True
    log_mobility_variance: float = 0.0
    variation: dict[str, float] = field(default_factory=dict)
    is_smooth: bool = False
    has_unproven_association: bool = False
    contact_distance: float | None = None
    steps_left_out: dict[str, int] = field(default_factory=dict)
    kernel: str = "top-hat"
    kernel_evidence: dict[str, float] = field(default_factory=dict)

    @property
    def linear_theory(self) -> str:
        model = self.case.model
        if not model.b and not model.c:
            return "none, because the model has no interaction"
        needed = ["D0", "a"]
        if model.b:
            needed += ["b", "R_s"]
        if model.c:
            needed += ["c", "R_l"]
        unsettled = [name for name in needed if self.parameters[name].value is None]
        if unsettled:
            return f"none, because these are not settled: {', '.join(unsettled)}"
        return linear_theory_of(self.case).summary()

    def summary(self) -> dict[str, Any]:
        """Returns the result as plain data, which is what `twoscale fit --json` prints.

        Returns:
            A dictionary of the attributes other than `case`, by name. Each parameter becomes a dictionary too.

        Example:
            >>> list(ts.fit("runs/tracks", fix={"R_s": 0.05, "R_l": 0.1}).summary()["parameters"])
            ['D0', 'a', 'b', 'c', 'R_s', 'R_l']
        """
        return {
            "parameters": {name: parameter._asdict() for name, parameter in self.parameters.items()},
            "scales": self.scales,
            "evidence": dict(self.evidence),
            "geometry": self.geometry,
            "animals": self.animals,
            "frames": self.frames,
            "steps": self.steps,
            "density": self.density,
            "share_of_steps_that_are_0": self.share_of_steps_that_are_0,
            "resolution": self.resolution,
            "noise": self.noise,
            "frames_too_far_apart": self.frames_too_far_apart,
            "staleness": self.staleness,
            "linear_theory": self.linear_theory,
            "warnings": self.warnings,
            "is_pooled": self.is_pooled,
            "log_mobility_variance": self.log_mobility_variance,
            "variation": dict(self.variation),
            "is_smooth": self.is_smooth,
            "has_unproven_association": self.has_unproven_association,
            "contact_distance": self.contact_distance,
            "steps_left_out": dict(self.steps_left_out),
            "kernel": self.kernel,
            "kernel_evidence": dict(self.kernel_evidence),
        }

    def __repr__(self) -> str:
        parts = [MODEL_NAMES[self.scales]]
        for name, parameter in self.parameters.items():
            if parameter.value is not None:
                parts.append(f"{name} = {parameter.value:.4g}")
        return f"<Fit: {', '.join(parts)}>"
