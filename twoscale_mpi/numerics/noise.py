"""Random numbers from the counter-based generator Philox4x32-10, and normal variates by the Box-Muller transform.

A counter-based generator has no state: its output is a pure function of a key and a counter. The key is the seed, and
the counter is (index, step, stream). The index names a particle or a cell, and the stream names what the number is
used for. So no number depends on the rank that draws it, or on the order of the draws.

The Box-Muller transform makes two independent standard normals from two uniform numbers u and v:

    (x, y) = sqrt(-2 ln u) (cos 2 pi v, sin 2 pi v)

Sources: Philox is from Salmon et al., "Parallel random numbers: as easy as 1, 2, 3" (SC 2011), as cited by
https://tensorflow.org/swift/api_docs/Structs/PhiloxRandomNumberGenerator. The transform is stated in
https://docs.amd.com/r/en-US/Vitis_Libraries/quantitative_finance/guide_L1/RNGs/RNG.html_2_1.
"""

import math

import numpy as np

from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.numerics.elementary import bits_of, cos_sin, float_of, log
from twoscale_mpi.numerics.jit import helper, kernel

# Each use of randomness has its own stream. Stored runs depend on these numbers.
WALK = 0  # This stream gives the Brownian displacements.
PLACEMENT = 1
FIELD_NOISE = 2
SAMPLING = 3
JUMP_CHOICES = 4
JUMP_LENGTHS = 5
CUTS = 6  # This stream shifts the boundaries between the strips of kinetic Monte Carlo.
BAND_CUTS = 7  # This one does the same for its bands.

# A normal is made from 52 random bits, so its magnitude never exceeds sqrt(2 * 52 ln 2).
MAX_NORMAL = 8.5
# Normals are made this many at a time, so that the passes over them stay in the CPU's cache.
NORMALS_PER_BLOCK = 512

_ROUNDS = 10
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_INCREMENTS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_WORD_BITS = np.uint64(32)
_WORD_MASK = np.uint64(0xFFFFFFFF)
_STREAM_SHIFT = np.uint64(56)  # The stream is the top byte of the counter.

_ONE_BITS = np.float64(1.0).view(np.uint64)
_SPARE_BITS = np.uint64(12)  # Of 64 random bits, this many do not fit in a mantissa.
_NEGATE_BIT = np.uint64(1)
_SWAP_BIT = np.uint64(2)


@helper
def philox(counter_low: np.uint64, counter_high: np.uint64, key: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Returns 128 random bits. Each uint64 packs two of Philox's 32-bit words, with the earlier one in the low half."""
    c0 = counter_low
    c1 = counter_low >> _WORD_BITS
    c2 = counter_high
    c3 = counter_high >> _WORD_BITS
    k0 = key & _WORD_MASK
    k1 = key >> _WORD_BITS
    for _ in range(_ROUNDS):
        # Only the low half of each variable counts. Clearing the high half just before a product costs no instruction.
        product0 = _MULTIPLIERS[0] * (c0 & _WORD_MASK)
        product1 = _MULTIPLIERS[1] * (c2 & _WORD_MASK)
        c0 = (product1 >> _WORD_BITS) ^ c1 ^ k0
        c1 = product1
        c2 = (product0 >> _WORD_BITS) ^ c3 ^ k1
        c3 = product0
        k0 = k0 + _KEY_INCREMENTS[0]
        k1 = k1 + _KEY_INCREMENTS[1]
    return (c0 & _WORD_MASK) | (c1 << _WORD_BITS), (c2 & _WORD_MASK) | (c3 << _WORD_BITS)


@helper
def _counter_high(stream: int, step: int) -> np.uint64:
    return np.uint64(step) | (np.uint64(stream) << _STREAM_SHIFT)


@helper
def _to_uniform(bits: np.uint64) -> float:
    """Returns a uniform number on [0, 1), by using the top 52 bits as the mantissa of a number in [1, 2)."""
    return float_of((bits >> _SPARE_BITS) | _ONE_BITS) - 1.0


@helper
def uniform(seed: int, stream: int, step: int) -> float:
    """Returns one uniform number on [0, 1), which is that of index 0."""
    bits, _ = philox(np.uint64(0), _counter_high(stream, step), np.uint64(seed))
    return _to_uniform(bits)


@helper
def _fill_bits(seed: int, stream: int, step: int, indices: Ids, first: Floats, second: Floats) -> None:
    """Stores raw random bits in the float arrays that will hold the results, which saves a scratch array."""
    counter_high = _counter_high(stream, step)
    for i in range(len(indices)):
        low, high = philox(np.uint64(indices[i]), counter_high, np.uint64(seed))
        first[i] = float_of(low)
        second[i] = float_of(high)


@kernel
def fill_normal(seed: int, stream: int, step: int, indices: Ids, first: Floats, second: Floats) -> None:
    """Fills `first` and `second` with two independent standard normals for each index."""
    # Short separate loops let the CPU overlap the long chains of dependent instructions in each.
    for start in range(0, len(indices), NORMALS_PER_BLOCK):
        block = indices[start : start + NORMALS_PER_BLOCK]
        x = first[start : start + NORMALS_PER_BLOCK]
        y = second[start : start + NORMALS_PER_BLOCK]
        _fill_bits(seed, stream, step, block, x, y)

        # The bits in x become the radius.
        for i in range(len(block)):
            x[i] = math.sqrt(-2.0 * log(1.0 - _to_uniform(bits_of(x[i]))))

        # The bits in y become an angle within a quarter of the circle. Two spare bits choose the quarter.
        for i in range(len(block)):
            bits = bits_of(y[i])
            cos, sin = cos_sin((_to_uniform(bits) - 0.5) * (math.pi / 2))
            radius = -x[i] if bits & _NEGATE_BIT else x[i]
            x[i] = radius * (sin if bits & _SWAP_BIT else cos)
            y[i] = radius * (cos if bits & _SWAP_BIT else sin)


@kernel
def fill_uniform(seed: int, stream: int, step: int, indices: Ids, first: Floats, second: Floats) -> None:
    """Fills `first` and `second` with two independent uniform numbers on [0, 1) for each index."""
    _fill_bits(seed, stream, step, indices, first, second)
    for i in range(len(indices)):
        first[i] = _to_uniform(bits_of(first[i]))
        second[i] = _to_uniform(bits_of(second[i]))


def uniform_pairs(seed: int, stream: int, indices: Ids, step: int = 0) -> Floats:
    """Returns uniform numbers on [0, 1), in an array of shape (2, len(indices))."""
    pairs = np.empty((2, len(indices)))
    fill_uniform(seed, stream, step, indices, pairs[0], pairs[1])
    return pairs


def normal_pairs(seed: int, stream: int, indices: Ids, step: int = 0) -> Floats:
    """Returns standard normals, in an array of shape (2, len(indices))."""
    pairs = np.empty((2, len(indices)))
    fill_normal(seed, stream, step, indices, pairs[0], pairs[1])
    return pairs
