"""The convergence study behind the default grid."""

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


def _peak_height(frame: Any) -> float:
    return float(ts.structure_function(frame).S.max())


def _median_mobility(frame: Any) -> float:
    order = np.argsort(frame.mobility, axis=None)
    mass = np.cumsum(frame.density.ravel()[order])
    return float(np.interp(mass[-1] / 2, mass, frame.mobility.ravel()[order]))
