"""Wall-clock time per phase, and its spread over the ranks."""

from collections import defaultdict
from time import perf_counter

from twoscale_mpi.parallel.team import Team


class Timers:
    """A lap timer: `lap(phase)` books the time since the last lap, so every second is booked once."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.restart()

    def restart(self) -> None:
        self._last = perf_counter()

    def lap(self, phase: str) -> None:
        now = perf_counter()
        self.seconds[phase] += now - self._last
        self._last = now

    def spread(self, team: Team) -> dict[str, dict[str, float]]:
        """Each phase's min, mean and max over the ranks, in seconds. Collective."""
        ranks = team.gather(dict(self.seconds))
        phases = {phase: [rank.get(phase, 0.0) for rank in ranks] for seen in ranks for phase in seen}
        return {
            phase: {"min": min(times), "mean": sum(times) / team.size, "max": max(times)}
            for phase, times in phases.items()
        }
