"""The minimum-image convention in a periodic box, and the exact test for neighbours.

The distance between two particles is that between their nearest periodic images. They are neighbours if
`squared_distance(...) <= R * R` in float64. The faster float32 tests leave a pair to this exact test whenever round-off
could change their answer, so all methods give the same counts.
"""

from twoscale_mpi.numerics.jit import helper

# These index whatever there is one of for each radius, R_s and R_l.
SHORT = 0
LONG = 1
STEPS_PER_SIDE = 2.0**32  # A side of the box has this many, so int32 differences wrap just as the box does.


@helper
def to_fraction_of_side(coordinate: float, side: float) -> int:
    """Converts a coordinate that is at least `-side` to steps. Only the low 32 bits of the result have a meaning."""
    return int((coordinate + side) * (STEPS_PER_SIDE / side))


@helper
def image_shift(difference: float, side: float) -> int:
    """Returns how many sides (-1, 0 or 1) to add to a difference of two coordinates to get its minimum image."""
    return int(difference < -0.5 * side) - int(difference > 0.5 * side)


@helper
def wrapped(position: float, side: float) -> tuple[float, int]:
    """Returns the position wrapped into [0, side), and the number of sides that were subtracted to get there."""
    if 0.0 <= position < side:
        return position, 0
    crossings, remainder = divmod(position, side)
    if remainder >= side:  # The remainder of a tiny negative position rounds up to the side.
        return 0.0, int(crossings) + 1
    return remainder, int(crossings)


@helper
def squared_distance(dx: float, dy: float, Lx: float, Ly: float) -> float:
    """Returns the squared minimum-image distance for a difference of two positions in the box. A NaN gives NaN."""
    dx = abs(dx)
    dy = abs(dy)
    dx = Lx - dx if Lx - dx < dx else dx
    dy = Ly - dy if Ly - dy < dy else dy
    return dx * dx + dy * dy
