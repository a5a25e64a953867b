"""The static structure factor S(k), averaged over shells of |k| and over frames.

The paper and the public names call it the structure function. With F(k) the Fourier transform of the density, and N
the population, the paper defines it differently for its two models:

    particles:  S(k) = <|F(k) / N|^2>, here called the power
    continuum:  S(k) = <|F(k)|>,       here called the amplitude

The usual definition for particles is N times this power. The spacing of a pattern is 2 pi over the k of the peak.

Sources: Martínez-García, Murgui, Hernández-García and López, PLoS ONE 10(7): e0132261 (2015), Fig. 7 and its text.
The usual definition is in the documentation of `freud.diffraction.StaticStructureFactorDirect`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.analysis.embedding import embed_in_periodic_box
from twoscale_mpi.analysis.points import SlabPoints
from twoscale_mpi.analysis.spectra.modes import modes_of_frame
from twoscale_mpi.analysis.spectra.peaks import StructurePeak, highest_peak
from twoscale_mpi.analysis.spectra.shells import Shells, average_shells
from twoscale_mpi.analysis.spectra.transform import measure_shells
from twoscale_mpi.errors import InputError
from twoscale_mpi.numerics.arrays import Floats
from twoscale_mpi.numerics.clock import format_time
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import Frame, distributed


class ShellZero(NamedTuple):
    """The values for shell 0. In an oblong box, it holds the waves that are longer than twice the short side."""

    modes: int
    power: float
    amplitude: float
    k_weighted: float


@dataclass(frozen=True, repr=False)
class Structure:
    """The structure factor S(k), averaged over shells of wavenumbers, which `structure_function` returns.

    Each array has one entry for each shell. Shell n = 1, 2, ... holds the Fourier modes whose k / `width` is nearest
    to n. Below, F is the Fourier transform of the density, and N is the number of organisms.

    Attributes:
        width: The width of a shell, in radians per unit of length.
        modes: The number of modes in each shell, counting both k and -k.
        power: The mean of `|F / N|^2` in each shell. It has no unit.
        amplitude: The mean of `|F|` in each shell, in organisms.

    Example:
        >>> structure = ts.structure_function(ts.open_run("runs/spots")[-1])
        >>> structure.k.shape == structure.S.shape, int(structure.modes[0])
        (True, 8)
    """

    width: float
    modes: NDArray[np.int64]
    power: Floats
    amplitude: Floats
    k_weighted: Floats  # This is each shell's mean |k|, weighted by power.
    of_particles: bool
    longest_waves: ShellZero

    @property
    def k(self) -> Floats:
        """The wavenumber at the centre of each shell, in radians per unit of length."""
        return self.width * np.arange(1, len(self.power) + 1)

    @property
    def S(self) -> Floats:
        """S(k) as the paper defines it, which is `power` for particles, and `amplitude` for a density."""
        return self.power if self.of_particles else self.amplitude

    def __repr__(self) -> str:
        return f"<Structure: {len(self.k)} shells up to k = {self.k[-1]:.4g}; peak at k = {self.peak().k:.4g}>"

    def peak(self) -> StructurePeak:
        """Finds the highest peak of S(k).

        The peak consists of the strongest shell, its neighbours down to a quarter of its power, and one more shell on
        each side. The harmonics that sharp spots have at larger k are left out.

        Returns:
            The peak, with `.k` and `.uncertainty` in radians per unit of length, `.spacing` and `.shell`. The
            uncertainty combines the sampling error of k with the resolution of the box, which is width / sqrt(12).

        Example:
            >>> 40 < ts.structure_function(ts.open_run("runs/spots")[2:]).peak().k < 60
            True
        """
        return highest_peak(shells_of(self))


def shells_of(structure: Structure) -> Shells:
    """Returns the structure factor with shell 0 at the start of its arrays, which is how it is worked on."""
    shell_zero = structure.longest_waves
    return Shells(
        width=structure.width,
        modes=np.append(shell_zero.modes, structure.modes),
        power=np.append(shell_zero.power, structure.power),
        amplitude=np.append(shell_zero.amplitude, structure.amplitude),
        k_weighted=np.append(shell_zero.k_weighted, structure.k_weighted),
        of_particles=structure.of_particles,
    )


def structure_from_shells(shells: Shells) -> Structure:
    """Returns the structure factor as users get it, with arrays that start at shell 1."""
    return Structure(
        width=shells.width,
        modes=shells.modes[1:],
        power=shells.power[1:],
        amplitude=shells.amplitude[1:],
        k_weighted=shells.k_weighted[1:],
        of_particles=shells.of_particles,
        longest_waves=ShellZero(
            int(shells.modes[0]), float(shells.power[0]), float(shells.amplitude[0]), float(shells.k_weighted[0])
        ),
    )


def structure_function(frames: Frame | Iterable[Frame], k_max: float | None = None) -> Structure:
    """Measures the structure factor S(k), which the paper calls the structure function, averaged over shells of k.

    Args:
        frames: One frame, or several frames with the same box and grid to average over.
        k_max: The largest wavenumber, in radians per unit of length. By default it is 10 / R_s.

    Returns:
        The structure factor, with the arrays `.k`, `.S`, `.power`, `.amplitude` and `.modes`, and the method `.peak()`.

    Example:
        >>> x = (np.arange(64) + 0.5) / 64
        >>> wave = ts.load_frame(5 + np.cos(2 * np.pi * 3 * x), box=[1], holds="density")
        >>> ts.structure_function(wave).peak().shell
        3
    """
    if isinstance(frames, Frame):
        frames = [frames]
    structures = []
    first_time = math.inf
    last_stage_start = 0.0
    for frame in map(distributed, frames):
        structures.append(measure_structure(embed_in_periodic_box(frame), k_max))
        first_time = min(first_time, frame.time)
        last_stage_start = max(last_stage_start, frame.stage_start)
    if not structures:
        raise InputError("there are no frames to average over. Give at least one frame.")
    caveat = mixed_stages_caveat(first_time, last_stage_start)
    if caveat:
        frame.team.log.warning("%s", caveat)
    return average(structures)


def measure_structure(
    embedded: DistributedFrame, k_max: float | None = None, points: SlabPoints | None = None
) -> Structure:
    """Returns the structure factor of one frame, and warns if it has to end early. This is collective.

    If the frame's particles have been sorted already, `points` saves sorting them again.
    """
    modes = modes_of_frame(embedded, k_max)
    if modes.is_truncated:
        last_k = modes.shell_width * modes.last_shell
        embedded.team.log.warning("this box is large and nearly empty, so to save memory S(k) ends at k = %.3g", last_k)
    return structure_from_shells(measure_shells(modes, embedded, [points] if points else None))


def average(structures: Sequence[Structure]) -> Structure:
    """Returns the mean of the structure factors of frames that have the same box and grid."""
    first = structures[0]
    if any(other.width != first.width or len(other.power) != len(first.power) for other in structures):
        raise InputError("these frames have different boxes or grids. Average only frames with the same box and grid.")
    return structure_from_shells(average_shells([shells_of(structure) for structure in structures]))


def mixed_stages_caveat(first_time: float, last_stage_start: float) -> str | None:
    """Returns a sentence for users if an average has states from both sides of a change of parameters, or else None.

    Args:
        first_time: The time of the earliest state. A state at the very time of a change is from before it.
        last_stage_start: The time of the last change before the latest state, or 0 if there was none.
    """
    if last_stage_start == 0 or first_time > last_stage_start:
        return None
    change_time = format_time(last_stage_start)
    return f"S(k) is averaged across the change of parameters at t = {change_time}, so it mixes their patterns."
