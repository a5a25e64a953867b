"""The pairs of a Verlet list: those whose distance is so near a radius that they must be tested at every step.

Take two particles whose reference positions are d apart, and whose skins add up to s. They are a *borderline* pair for
a radius R if |d - R| <= s. Any other pair stays on its side of the radius while both particles are within their skins.

A list keeps one bit for each pair, which says whether its particles were neighbours at the last test. When a bit flips,
both particles' counts change by one. The pairs of a masked particle stay in the list, but no longer change any count.

`verlet` defines the other terms, and `packed` the float32 test.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twoscale_mpi.numerics import simd
from twoscale_mpi.numerics.arrays import Counts, Ids, Indices
from twoscale_mpi.numerics.jit import helper, kernel, signed, stay_out_of_line, subroutine, unsigned
from twoscale_mpi.numerics.simd import Lanes
from twoscale_mpi.solvers.particles.neighbours.columns import find_ranges
from twoscale_mpi.solvers.particles.neighbours.listed import PADDING_IN_ERRORS, Listed
from twoscale_mpi.solvers.particles.neighbours.minimum_image import LONG, SHORT, squared_distance
from twoscale_mpi.solvers.particles.neighbours.packed import (
    MASKED,
    ROWS_PER_CACHE_LINE,
    VECTOR_WIDTH,
    Radius,
    first_lanes,
    fractions_of,
    squared_lengths,
)

PAIRS_PER_WORD = 64
WORDS_PER_BLOCK = 32
BYTES_PER_PAIR = 8
_LINES_PER_WORD = 4  # The first particles of a word's pairs seldom span more cache lines than this.
# A record gives one particle's borderline pairs in one vector of rows. Its lowest 8 bits flag the rows that are
# borderline for R_s, the next 8 do so for R_l, and the remaining bits hold the vector's first row.
_FLAG_BITS = 2 * VECTOR_WIDTH
_FLAG_MASK = (1 << _FLAG_BITS) - 1


class PairList(NamedTuple):
    """Pairs of rows, for one radius. Row 0 is paired with itself to fill the last word, and that bit never flips."""

    first: Indices  # This particle is always an owned one.
    second: Indices
    neighbour_bits: NDArray[np.int64]


PairLists = tuple[PairList, PairList]  # They are for R_s and R_l.


def list_pairs(listed: Listed, with_ghosts: bool, expected_count: int) -> PairLists:
    """Returns the borderline pairs of owned particles, either with ghosts or with each other. No count is changed."""
    records = np.empty(listed.row_count // VECTOR_WIDTH + len(listed.columns.ranges) + 1, np.int64)
    sizes = np.zeros(2, np.int64)
    # Room that is never written to takes no memory.
    indices = np.empty((2, 2, 2 * expected_count + 4 * PAIRS_PER_WORD), np.uint32)
    row = _find_pairs(listed, with_ghosts, 0, records, indices, sizes)
    while row < listed.owned_count:
        larger = np.empty((2, 2, 2 * indices.shape[2]), np.uint32)
        for which_radius, size in enumerate(sizes):
            larger[which_radius, :, :size] = indices[which_radius, :, :size]
        indices = larger
        row = _find_pairs(listed, with_ghosts, row, records, indices, sizes)
    pair_lists = _whole_words(indices[SHORT], sizes[SHORT]), _whole_words(indices[LONG], sizes[LONG])
    _set_bits(listed, pair_lists)
    return pair_lists


def _whole_words(indices: Indices, size: int) -> PairList:
    word_count = (size + PAIRS_PER_WORD - 1) // PAIRS_PER_WORD
    stop = word_count * PAIRS_PER_WORD
    indices[:, size:stop] = 0
    return PairList(indices[0, :stop], indices[1, :stop], np.empty(word_count, np.int64))


@kernel
def _find_pairs(listed: Listed, with_ghosts: bool, first_row: int, records: Ids, indices: Indices, sizes: Ids) -> int:
    """Appends the pairs of the owned rows from `first_row` on to `indices[which_radius]`, and advances `sizes`.

    Returns the first row for which there was no room, or the number of owned rows if all are done.
    """
    if with_ghosts and listed.row_count == listed.owned_count:
        return listed.owned_count
    for i in range(first_row, listed.owned_count):
        if math.isnan(listed.skin[i]):
            continue
        # A pair of owned particles is found only from its lower row, so it is listed once.
        first_partner = listed.owned_count if with_ghosts else i + 1
        stop_partner = listed.row_count if with_ghosts else listed.owned_count
        record_count = _record_borderline_partners(listed, i, first_partner, stop_partner, records)
        if max(sizes[SHORT], sizes[LONG]) + record_count * VECTOR_WIDTH + PAIRS_PER_WORD >= indices.shape[2]:
            return i
        _append_recorded_pairs(i, records, record_count, indices, sizes)
    return listed.owned_count


@helper
def _record_borderline_partners(listed: Listed, i: int, first_row: int, stop_row: int, records: Ids) -> int:
    """Writes records of particle i's borderline partners in a range of rows, and returns their number."""
    metric = listed.metric
    ranges = listed.columns.ranges
    own_skin = listed.skin[i] + PADDING_IN_ERRORS * metric.error
    reach = (1 + own_skin + listed.max_skin) * metric.long.length
    own_x, own_y = fractions_of(listed.references[i])
    record_count = unsigned(0)
    for n in range(find_ranges(listed.columns, listed.x[i], listed.y[i], reach, first_row, stop_row)):
        row = ranges[n, 0]
        stop = ranges[n, 1]
        while row < stop:
            x_fractions, y_fractions = simd.load_pairs(listed.references, row)
            squares = squared_lengths(metric, x_fractions - own_x, y_fractions - own_y)
            skins = simd.nan_unless(first_lanes(stop - row), simd.load(listed.skin, row, VECTOR_WIDTH) + own_skin)
            short_flags = _borderline_flags(squares, skins, metric.short.relative)
            flags = short_flags | (_borderline_flags(squares, skins, 1.0) << VECTOR_WIDTH)
            # To avoid a branch, an empty record is written too, and the next one overwrites it.
            records[record_count] = (row << _FLAG_BITS) | flags
            record_count += unsigned(flags != 0)
            row += VECTOR_WIDTH
    return signed(record_count)


@helper
def _borderline_flags(squares: Lanes, skins: Lanes, radius: float) -> int:
    """Tests |d^2 - R^2| < s (2 R + s), which needs no square root and misses no pair. A skin of NaN fails."""
    flags: int = simd.less_mask(simd.absolute(squares - radius * radius), skins * (skins + 2 * radius))
    return flags


@helper
def _append_recorded_pairs(i: int, records: Ids, record_count: int, indices: Indices, sizes: Ids) -> None:
    short_size = unsigned(sizes[SHORT])
    long_size = unsigned(sizes[LONG])
    n = unsigned(0)
    # One flat loop takes a flag at a time, since the CPU could not predict the length of a loop over each record.
    while n < unsigned(record_count):
        record = records[n]
        bit = simd.lowest_bit(record)
        j = (record >> _FLAG_BITS) + (bit & (VECTOR_WIDTH - 1))
        # The pair is written to both lists, and the next pair overwrites it in the wrong one.
        indices[SHORT, 0, short_size] = i
        indices[SHORT, 1, short_size] = j
        indices[LONG, 0, long_size] = i
        indices[LONG, 1, long_size] = j
        short_size += unsigned(bit < VECTOR_WIDTH)
        long_size += unsigned(bit >= VECTOR_WIDTH)
        record &= record - 1  # This clears the lowest bit.
        records[n] = record
        n += unsigned(record & _FLAG_MASK == 0)
    sizes[SHORT] = short_size
    sizes[LONG] = long_size


@kernel
def _set_bits(listed: Listed, pair_lists: PairLists) -> None:
    for which_radius in range(2):
        pairs = pair_lists[which_radius]
        radius = listed.metric.long if which_radius == LONG else listed.metric.short
        for word in range(len(pairs.neighbour_bits)):
            pairs.neighbour_bits[word] = _test_word(listed, pairs, word * PAIRS_PER_WORD, radius)


@subroutine
def update_pairs(listed: Listed, pair_lists: PairLists) -> None:
    """Tests the pairs at the present packed positions, and corrects the listed counts for those that have changed."""
    stay_out_of_line()
    for which_radius in range(2):
        pairs = pair_lists[which_radius]
        radius = listed.metric.long if which_radius == LONG else listed.metric.short
        counts = listed.n_long if which_radius == LONG else listed.n_short
        # The CPU cannot predict which bits flip. Testing a block of words first keeps that from stalling the tests.
        for first_word in range(0, len(pairs.neighbour_bits), WORDS_PER_BLOCK):
            changed_count = unsigned(0)
            for word in range(first_word, min(first_word + WORDS_PER_BLOCK, len(pairs.neighbour_bits))):
                _prefetch_ahead(listed, counts, pairs.first[unsigned(word * PAIRS_PER_WORD)])
                bits = _test_word(listed, pairs, word * PAIRS_PER_WORD, radius)
                flips = bits ^ pairs.neighbour_bits[unsigned(word)]
                pairs.neighbour_bits[unsigned(word)] = bits
                # To avoid a branch, a word without flips is noted too, and the next one overwrites it.
                listed.changed_words[changed_count] = word
                listed.flips[changed_count] = flips
                changed_count += unsigned(flips != 0)
            _count_flips(listed, pairs, changed_count, counts)


@helper
def _prefetch_ahead(listed: Listed, counts: Counts, row: int) -> None:
    """Fetches the rows that the partners of later pairs will be in. In a large box, they are not in the cache."""
    ahead = signed(row) + listed.partner_rows
    for line in range(_LINES_PER_WORD):
        simd.prefetch(listed.packed, ahead + line * ROWS_PER_CACHE_LINE)
    for line in range(0, _LINES_PER_WORD, 2):  # A count is half as large.
        simd.prefetch(counts, ahead + line * ROWS_PER_CACHE_LINE)


@helper
def _test_word(listed: Listed, pairs: PairList, first_pair: int, radius: Radius) -> int:
    """Returns the bit mask of those pairs in one word that are neighbours."""
    metric = listed.metric
    certain_bits = 0
    possible_bits = 0
    for bit in range(0, PAIRS_PER_WORD, VECTOR_WIDTH):
        dx, dy = simd.gather_differences(listed.packed, pairs.first, pairs.second, first_pair + bit)
        squares = squared_lengths(metric, dx, dy)
        certain_bits |= simd.sign_mask(squares < radius.certain_limit) << bit
        possible_bits |= simd.sign_mask(squares < radius.possible_limit) << bit

    ambiguous_bits = certain_bits ^ possible_bits
    while ambiguous_bits:
        bit = simd.lowest_bit(ambiguous_bits)
        ambiguous_bits &= ambiguous_bits - 1  # This clears the lowest bit.
        i = pairs.first[unsigned(first_pair + bit)]
        j = pairs.second[unsigned(first_pair + bit)]
        square = squared_distance(listed.x[i] - listed.x[j], listed.y[i] - listed.y[j], metric.Lx, metric.Ly)
        certain_bits |= signed(square <= radius.length * radius.length) << bit
    return certain_bits


@helper
def _count_flips(listed: Listed, pairs: PairList, changed_count: int, counts: Counts) -> None:
    """Corrects the counts for the flips that have been noted in `listed`, one flip at a time."""
    n = unsigned(0)
    while n < changed_count:
        word = unsigned(listed.changed_words[n])
        flips = listed.flips[n]
        bit = simd.lowest_bit(flips)
        pair = word * unsigned(PAIRS_PER_WORD) + unsigned(bit)
        i = pairs.first[pair]
        j = pairs.second[pair]
        is_masked = signed((listed.packed[i] | listed.packed[j]) & MASKED)
        are_neighbours = (pairs.neighbour_bits[word] >> bit) & 1
        change = (2 * are_neighbours - 1) * (1 - is_masked)
        counts[i] += change
        counts[j] += change
        flips &= flips - 1  # This clears the lowest bit.
        listed.flips[n] = flips
        n += unsigned(flips == 0)
