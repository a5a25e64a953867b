"""The convergence study behind the default grid, and the particle patterns over many seeds."""

import tempfile
from typing import Any

import numpy as np
from scipy import signal

import twoscale_mpi as ts
from benchmarks.timing import Table, simulation


def _last_frame(preset: str, settings: dict[str, Any]) -> Any:
    running = simulation(preset, settings)
    running.run()
    return running.frame()


def grid() -> Table:
    """One smooth random start, in a box of 0.5, on finer and finer grids; the finest is the reference."""
    yield "case", "cells per R_s", "error of rho", "error of S at its peak", "error of the median g"
    start = 1e4 * (1 + 0.01 * np.random.default_rng(1).standard_normal((31, 31)))
    for preset in ("spots", "labyrinth"):
        frames = {}
        for cells in (32, 64, 128, 256, 512):
            # Resampling keeps the first sample in place, but cells are centred, so shift by the difference.
            waves, numbers = np.fft.fft2(start), np.fft.fftfreq(31, 1 / 31)
            shifted = np.fft.ifft2(waves * np.exp(1j * np.pi * np.add.outer(numbers, numbers) / cells)).real
            with tempfile.NamedTemporaryFile(suffix=".npy") as file:
                np.save(file.name, signal.resample(signal.resample(shifted, cells), cells, axis=1))
                initial = {"initial.kind": "file", "initial.path": file.name, "continuum.tolerance": 1e-5}
                frames[cells] = _last_frame(preset, {"solver": "continuum", "domain.L": 0.5, "time.end": 200} | initial)
        finest = frames.pop(512)
        for cells, frame in frames.items():
            reference = finest.density.reshape(cells, 512 // cells, cells, -1).mean(axis=(1, 3))
            ratios = [measure(frame) / measure(finest) - 1 for measure in (_peak_height, _median_mobility)]
            yield (
                preset,
                f"{cells / 10:g}",
                f"{np.abs(frame.density - reference).mean() / 1e4:.1%}",
                *(f"{r:+.1%}" for r in ratios),
            )


def seeds() -> Table:
    """The mean and standard deviation over seeds 1 to 12, at t = 200."""
    yield "Case", "S in the strongest shell", "Mean k", "Median g"
    for preset in ("spots", "labyrinth"):
        frames = (_last_frame(preset, {"seed": seed, "time.end": 200}) for seed in range(1, 13))
        found = np.array([(_peak_height(frame), _mean_k(frame), np.median(frame.mobility)) for frame in frames])
        (height, k, g), (height_spread, k_spread, g_spread) = found.mean(axis=0), found.std(axis=0, ddof=1)
        power = int(np.floor(np.log10(g)))
        yield (
            f"`{preset}`",
            f"{height:.4f} ± {height_spread:.4f}",
            f"{k:.1f} ± {k_spread:.1f}",
            f"({g / 10**power:.1f} ± {g_spread / 10**power:.1f})e{power}",
        )


def _mean_k(frame: Any) -> float:
    """Weighted by power over 4 < k / 2 pi < 12, by the direct sum in the unit box."""
    numbers = np.indices((25, 25)).reshape(2, -1).T - 12
    length = np.linalg.norm(numbers, axis=1)
    band = (length > 4) & (length < 12)
    power = np.abs(np.exp(2j * np.pi * numbers[band] @ frame.positions.T).mean(axis=1)) ** 2
    return float(2 * np.pi * np.average(length[band], weights=power))


def _peak_height(frame: Any) -> float:
    return float(ts.structure_function(frame).S.max())


def _median_mobility(frame: Any) -> float:
    order = np.argsort(frame.mobility, axis=None)
    mass = np.cumsum(frame.density.ravel()[order])
    return float(np.interp(mass[-1] / 2, mass, frame.mobility.ravel()[order]))
