"""Checks the paper's claims from linear stability analysis, which need no runs.

A small wave of wavenumber k on the uniform density rho0 grows at the rate

    lambda(k) = -D0 k^2 [g(u0) + g'(u0) rho0 (c G_l(k) - b G_s(k))],

where u0 = a + (c - b) rho0, and G_s and G_l are the Fourier transforms of the two neighbourhoods, both 1 at k = 0. An
instability is of type A if the longest waves decay, and of type B if they grow.
"""

import dataclasses
from collections.abc import Mapping

from scipy.optimize import brentq

from twoscale_mpi.case.physics import linear_theory_of
from twoscale_mpi.io.inputs.cases import load_case
from twoscale_mpi.model.stability import LinearTheory
from twoscale_mpi.studies.formatting import scientific, short_number
from twoscale_mpi.studies.paper.claims import PUBLISHED_WAVENUMBERS, Claim

_WAVENUMBER_TOLERANCE = 0.01
_ONSET_TOLERANCE = 0.05  # This is a share of the largest c tried, since a share of each c would be 0 at c = 0.
_ONSET_C_VALUES = (0.0, 2e-4, 7e-4)
_MAX_ONSET_B = 1e-3  # The uniform state is unstable at this b for each of those c.
_ONSET_B_PRECISION = 1e-10


def theory_claims() -> list[Claim]:
    spots = linear_theory_of(load_case("spots"))
    labyrinth = linear_theory_of(load_case("labyrinth"))
    return [
        judge_instability_types(spots, labyrinth),
        judge_fastest_wave("spots", spots),
        judge_fastest_wave("labyrinth", labyrinth),
        judge_printed_boundary(labyrinth),
        judge_onset(onset_thresholds(spots)),
    ]


def onset_thresholds(theory: LinearTheory) -> dict[float, float]:
    """Returns, for a few values of c, the value of b above which the uniform state is unstable."""

    def instability(b: float, c: float) -> float:
        of_any_wave, _ = dataclasses.replace(theory, b=b, c=c).instabilities()
        return of_any_wave

    return {c: brentq(instability, 0, _MAX_ONSET_B, args=(c,), xtol=_ONSET_B_PRECISION) for c in _ONSET_C_VALUES}


def judge_instability_types(spots: LinearTheory, labyrinth: LinearTheory) -> Claim:
    return Claim(
        subject="Types of instability",
        paper="A for the spots, B for the labyrinth",
        ours=f"{spots.type} for the spots, {labyrinth.type} for the labyrinth",
        agrees=spots.type == "A" and labyrinth.type == "B",
        remark="The longest waves decay in an instability of type A, and grow in one of type B. See Figure 5.",
        agrees_if="both types are the same as the paper's",
    )


def judge_fastest_wave(preset: str, theory: LinearTheory) -> Claim:
    """Compares the fastest-growing wavenumber with the paper's k_c, a symbol that it uses for that wavenumber too."""
    published = PUBLISHED_WAVENUMBERS[preset, "continuum"]
    first = theory.peaks[0]
    fastest = max(theory.peaks, key=lambda peak: peak.growth)
    remark = "The paper writes k_c both for the fastest-growing wave and for the peak of the structure function."
    if fastest != first:
        remark += f" The growth rate in Figure 5 also has a lower first peak, at k = {first.k:.2f}."
    return Claim(
        subject=f"Fastest-growing wavenumber of the {preset}",
        paper=f"{published}",
        ours=f"{fastest.k:.2f}",
        agrees=abs(fastest.k / published - 1) < _WAVENUMBER_TOLERANCE,
        remark=remark,
        agrees_if=f"the two wavenumbers differ by less than {_WAVENUMBER_TOLERANCE:.0%}",
    )


def judge_printed_boundary(labyrinth: LinearTheory) -> Claim:
    """Checks the paper's formula for the boundary between the types, which is the bracket at k = 0 without its rho0."""
    slope = float(labyrinth.response.slope(labyrinth.drive or 0.0))
    printed_bracket = labyrinth.mobility + slope * (labyrinth.c - labyrinth.b)
    printed_type = "B" if printed_bracket < 0 else "A"
    return Claim(
        subject="Formula for the boundary between types A and B",
        paper=f"as printed, it makes the labyrinth type {printed_type}",
        ours=f"the labyrinth is type {labyrinth.type}",
        agrees=printed_type == labyrinth.type,
        remark=(
            "The printed formula lacks a factor rho0, the mean density. With that factor, and with a = 1, the boundary "
            "is (b - c) rho0 = 1/2, which is the dashed line of Figure 6."
        ),
        agrees_if="the printed formula gives the same type as the growth rate itself",
    )


def judge_onset(thresholds: Mapping[float, float]) -> Claim:
    """Checks that "clusters appear when b > c", given the threshold in b for each of some values of c."""
    tolerance = _ONSET_TOLERANCE * max(thresholds.keys())
    return Claim(
        subject="Condition for clusters to form",
        paper="b > c",
        ours="; ".join(f"b > {scientific(b, 2)} at c = {short_number(c)}" for c, b in thresholds.items()),
        agrees=all(abs(b - c) <= tolerance for c, b in thresholds.items()),
        agrees_if=(
            f"at each c, the threshold in b differs from c by at most {scientific(tolerance, 1)}, which is "
            f"{_ONSET_TOLERANCE:.0%} of the largest c tried"
        ),
        remark="The threshold is the b above which a uniform density is unstable. See Figure 6.",
    )
