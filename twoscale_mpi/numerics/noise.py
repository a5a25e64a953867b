"""Random numbers as pure functions of (seed, stream, index, step), so that no rank count can change them.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11). The index is a particle or a cell.
"""

import math

import numpy as np

from twoscale_mpi.numerics.arrays import Floats, Ids
from twoscale_mpi.numerics.elementary import bits_of, cos_sin, float_of, log
from twoscale_mpi.numerics.jit import helper, kernel

# Streams: each use of randomness has its own. Stored runs depend on these numbers.
WALK, PLACEMENT, FIELD_NOISE, SAMPLING, JUMP_CHOICES, JUMP_LENGTHS, CUTS = range(7)
# A normal is made from 52 random bits, so it never passes sqrt(2 * 52 ln 2).
LARGEST_NORMAL = 8.5

Word = np.uint64
_LOW, _HALF = Word(0xFFFFFFFF), Word(32)
_MULTIPLIERS = Word(0xD2511F53), Word(0xCD9E8D57)
_KEY_STEPS = Word(0x9E3779B9), Word(0xBB67AE85)
_ONE_BITS = np.float64(1.0).view(Word)
BLOCK = 512


@helper
def philox(counter_low: Word, counter_high: Word, key: Word) -> tuple[Word, Word]:
    """128 random bits. Each 64-bit value packs two of Philox's words, the earlier one in the low half."""
    c0, c1, c2, c3 = counter_low, counter_low >> _HALF, counter_high, counter_high >> _HALF
    k0, k1 = key & _LOW, key >> _HALF
    for _ in range(10):
        # Only low halves count. Clearing the high ones just before a product costs no instruction.
        p0, p1 = _MULTIPLIERS[0] * (c0 & _LOW), _MULTIPLIERS[1] * (c2 & _LOW)
        c0, c1, c2, c3 = (p1 >> _HALF) ^ c1 ^ k0, p1, (p0 >> _HALF) ^ c3 ^ k1, p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return (c0 & _LOW) | (c1 << _HALF), (c2 & _LOW) | (c3 << _HALF)


@helper
def _unit(bits: Word) -> float:
    """Uniform on [0, 1), from the top 52 bits."""
    return float_of((bits >> Word(12)) | _ONE_BITS) - 1.0


@helper
def uniform(seed: int, stream: int, step: int) -> float:
    """One number on [0, 1)."""
    return _unit(philox(Word(0), Word(step) | (Word(stream) << Word(56)), Word(seed))[0])


@helper
def _draw_bits(seed: int, stream: int, step: int, indices: Ids, first: Floats, second: Floats) -> None:
    """Raw bits, parked in the arrays that will hold the results."""
    counter_high = Word(step) | (Word(stream) << Word(56))
    for i in range(len(indices)):
        low, high = philox(Word(indices[i]), counter_high, Word(seed))
        first[i], second[i] = float_of(low), float_of(high)


@kernel
def fill_normal(seed: int, stream: int, step: int, indices: Ids, first: Floats, second: Floats) -> None:
    """Two independent standard normals for each index, by Box and Muller's exact transform."""
    # Short separate loops let the CPU overlap the long chains of dependent instructions in each.
    for start in range(0, len(indices), BLOCK):
        block = indices[start : start + BLOCK]
        x, y = first[start : start + BLOCK], second[start : start + BLOCK]
        _draw_bits(seed, stream, step, block, x, y)
        for i in range(len(block)):
            x[i] = math.sqrt(-2.0 * log(1.0 - _unit(bits_of(x[i]))))
        for i in range(len(block)):
            # An angle in a quarter circle, and two spare bits that choose the quarter.
            bits = bits_of(y[i])
            cos, sin = cos_sin((_unit(bits) - 0.5) * (math.pi / 2))
            radius = -x[i] if bits & Word(1) else x[i]
            x[i] = radius * (sin if bits & Word(2) else cos)
            y[i] = radius * (cos if bits & Word(2) else sin)


@kernel
def fill_uniform(seed: int, stream: int, step: int, indices: Ids, first: Floats, second: Floats) -> None:
    _draw_bits(seed, stream, step, indices, first, second)
    for i in range(len(indices)):
        first[i], second[i] = _unit(bits_of(first[i])), _unit(bits_of(second[i]))


def uniform_pairs(seed: int, stream: int, indices: Ids, step: int = 0) -> Floats:
    """Shape (2, len(indices)), uniform on [0, 1)."""
    out = np.empty((2, len(indices)))
    fill_uniform(seed, stream, step, indices, out[0], out[1])
    return out


def normal_pairs(seed: int, stream: int, indices: Ids, step: int = 0) -> Floats:
    """Shape (2, len(indices)), standard normal."""
    out = np.empty((2, len(indices)))
    fill_normal(seed, stream, step, indices, out[0], out[1])
    return out
