"""Checks whether each node has enough memory for the ranks that run on it."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path

from twoscale_mpi.errors import this_host
from twoscale_mpi.parallel.team import Team

INTERPRETER_BYTES = 200 * 10**6  # Python and its libraries take about this much on each rank.
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def node_shortfall(rank_bytes: int, team: Team) -> str | None:
    """Returns a phrase for an error message if some node cannot hold its ranks, and otherwise None. This is collective.

    `rank_bytes` is what this rank needs for its data.
    """
    # Counting only half of the interpreter errs towards letting a run start.
    ranks_on_node, needed = team.sum_on_this_node([1.0, rank_bytes + INTERPRETER_BYTES / 2]).tolist()
    limit = memory_limit(int(ranks_on_node))
    reporting_rank = team.lowest_rank_where(needed > limit)
    if reporting_rank is None:
        return None
    phrase = f"needs about {format_bytes(needed)} of memory on a node that offers {format_bytes(limit)}"
    if reporting_rank != 0:
        phrase += f" (host {this_host()})"
    return team.broadcast(phrase, reporting_rank)


def spare_bytes(rank_bytes: int, team: Team) -> int:
    """Returns this rank's share of the memory that its node has free, beyond `rank_bytes` for each rank's data.

    This is collective, and is meant to be called before that data is allocated.
    """
    ranks_on_node, needed = team.sum_on_this_node([1.0, rank_bytes]).tolist()
    free = memory_limit(int(ranks_on_node)) - ranks_on_node * INTERPRETER_BYTES
    for line in _read_or_empty(Path("/proc/meminfo")).splitlines():
        if line.startswith("MemAvailable:"):  # Other programs may be using the rest.
            free = min(free, 1024 * int(line.split()[1]))
    return max(int((free - needed) / ranks_on_node), 0)


def memory_limit(ranks_on_node: int) -> int:
    """Returns the smallest of the physical memory, the control groups' limits and the ranks' address-space limits."""
    physical_memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [physical_memory, *_cgroup_limits()]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space * ranks_on_node)
    return min(limits)


def _cgroup_limits() -> Iterator[int]:
    """Yields the memory limits of this process's control groups and their ancestors, as Slurm or a container sets."""
    for line in _read_or_empty(Path("/proc/self/cgroup")).splitlines():
        # Each line has the form "id:controllers:/path".
        group = Path(line.rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            version_2_file = _CGROUP_ROOT / folder / "memory.max"
            version_1_file = _CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes"
            for path in (version_2_file, version_1_file):
                value = _read_or_empty(path).strip()
                if value.isdigit():
                    yield int(value)


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def format_bytes(size: float) -> str:
    """Formats a number of bytes with three digits and a decimal unit, as in "1.25 GB"."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:  # Anything larger would round to four digits.
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
