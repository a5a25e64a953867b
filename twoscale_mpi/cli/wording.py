"""Small pieces of English that the commands' messages share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from twoscale_mpi.domain.base import Domain


def count_noun(count: int, noun: str) -> str:
    """Returns a count with its noun in the right number: "1 rank", or "1,024 ranks"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def describe_domain(domain: "Domain") -> str:
    if domain.has_walls:
        return f"in {domain}"
    return "box size " + " x ".join(f"{side:g}" for side in domain.sides)
