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
        # The root's phases are as a rule everyone's, so nothing here grows with the ranks.
        phases = team.broadcast(list(self.seconds))
        while (rank := team.lowest_rank_where(not self.seconds.keys() <= set(phases))) is not None:
            phases += team.broadcast([phase for phase in self.seconds if phase not in phases], rank)
        mine = [self.seconds.get(phase, 0.0) for phase in phases]
        spreads = zip(team.min(mine).tolist(), team.sum(mine).tolist(), team.max(mine).tolist(), strict=True)
        return {
            phase: {"min": least, "mean": total / team.size, "max": most}
            for phase, (least, total, most) in zip(phases, spreads, strict=True)
        }
