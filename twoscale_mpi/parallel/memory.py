"""How much memory a node offers."""

import os
import resource
from pathlib import Path

from twoscale_mpi.errors import this_host
from twoscale_mpi.parallel.team import Team

INTERPRETER_BYTES = 200 * 10**6


def node_shortfall(size: int, team: Team) -> str | None:
    """Collective. In words, if some node cannot hold its ranks. `size` is what this rank needs, in bytes."""
    ranks_here, needed = team.sum_on_this_node([1.0, size + INTERPRETER_BYTES / 2]).tolist()
    limit = memory_limit(int(ranks_here))
    if (rank := team.lowest_rank_where(needed > limit)) is None:
        return None
    where = f" (host {this_host()})" * bool(rank)
    return team.broadcast(
        f"needs about {in_bytes(needed)} of memory on a node that offers {in_bytes(limit)}{where}", rank
    )


def memory_limit(ranks_here: int) -> int:
    """The least of the node's memory, its control groups' limits and the processes' own."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(own * ranks_here)
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        group = Path(line.rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            for name in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                if (value := _read(Path("/sys/fs/cgroup", name)).strip()).isdigit():
                    limits.append(int(value))
    return min(limits)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def in_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
