"""Averages a run's structure factor over a window of time.

A stage is the time between one change of the parameters and the next. By default the window is the second half of the
last stage, which leaves out the pattern's early growth and does not mix the patterns of different parameters.
"""

from typing import NamedTuple

import numpy as np

from twoscale_mpi.analysis.embedding import embed_in_periodic_box
from twoscale_mpi.analysis.spectra.records import recorded_structure
from twoscale_mpi.analysis.spectra.structure_factor import Structure, average, measure_structure
from twoscale_mpi.case.stages import start_of_stage
from twoscale_mpi.errors import InputError
from twoscale_mpi.state.distributed import DistributedFrame
from twoscale_mpi.state.frame import Frame, distributed
from twoscale_mpi.storage.reader import Run, choose_frame, records_of, stage_boundaries_of


class WindowAverage(NamedTuple):
    last_frame: Frame  # This is the last one that was saved up to the end of the window.
    structure: Structure
    times: list[float]  # These are the times of the averaged states, in ascending order.


def average_over_window(run: Run, start: float | None, end: float | None) -> WindowAverage:
    """Returns the mean S(k) of the states from `start` to `end`, with both included. This is collective."""
    last_time = float(run.times[choose_frame(run)])
    if end is None:
        end = last_time
    if not end >= 0:  # This also refuses NaN.
        raise InputError(f"the window ends at {end:g}, before the run starts. Give a time from 0 on.")
    last_frame = run[int(np.searchsorted(run.times, end, side="right")) - 1]
    if start is None:
        start, end = _default_window(stage_boundaries_of(run), last_frame.time, end)
    structures = _structures_by_time(run, embed_in_periodic_box(distributed(last_frame)), start, end)
    if not structures:
        raise InputError(
            f"nothing was saved between t = {start:g} and {end:g}; the run covers 0 to {last_time:g}. Widen the window."
        )
    return WindowAverage(last_frame, average(list(structures.values())), sorted(structures))


def _default_window(boundaries: list[float], time: float, end: float) -> tuple[float, float]:
    """Returns the second half of the stage that led to the frame at this time, and any more of it up to `end`."""
    stage_start = start_of_stage(boundaries, time)
    stage_end = min((boundary for boundary in boundaries if boundary >= time), default=end)
    return stage_start + (time - stage_start) / 2, min(end, stage_end)


def _structures_by_time(run: Run, any_frame: DistributedFrame, start: float, end: float) -> dict[float, Structure]:
    """Takes S(k) from the run's records, and measures it on the frames that have no complete record."""
    structures = {}
    for record in records_of(run):
        if start <= record["time"] <= end:
            structure = recorded_structure(record, any_frame)
            if structure is not None:
                structures[record["time"]] = structure
    for number, time in enumerate(run.times.tolist()):
        if start <= time <= end and time not in structures:
            structures[time] = measure_structure(embed_in_periodic_box(distributed(run[number])))
    return structures
