"""The first pass of a fit with absorbed effects: sums by level, and counts of pairs of levels."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayopt.data.columns.keys import Keys
from rayopt.linear.rows import Rows
from rayopt.numerics.arrays import Array
from rayopt.numerics.demeaning import Pairs
from rayopt.numerics.factor import shift_for
from rayopt.numerics.moments import Moments

# Rows wait until they hold this many numbers (32 MB), or are as many as the levels so far. Adding
# them to the totals then costs no more than summing them.
_WAITING_ENTRIES = 1 << 22


def _factorised(keys: Array) -> tuple[Array, Array]:
    """Each key's place among the distinct ones, and those in order of first appearance."""
    encoded = pa.array(keys).dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_numpy()


@dataclass(frozen=True)
class LevelTable:
    """A row for each level of one column."""

    keys: Array
    names: pa.Array
    sums: Array  # of the shifted numbers, then the weight, and then the rows

    @property
    def weights(self) -> Array:
        return self.sums[:, -2]

    @property
    def counts(self) -> Array:
        return self.sums[:, -1]

    def shifted(self, change: Array) -> Array:
        return self.sums[:, :-2] - np.outer(self.weights, change)

    def joined(self, other: "LevelTable", change: Array) -> tuple["LevelTable", Array]:
        """Add another table, its numbers less `change`. Also returns its levels' new places."""
        places, keys = _factorised(np.append(self.keys, other.keys))
        places = places[len(self.keys) :]
        sums = np.zeros((len(keys), self.sums.shape[1]))
        sums[places] = np.column_stack([other.shifted(change), other.sums[:, -2:]])
        sums[: len(self.keys)] += self.sums
        names = pa.concat_arrays([self.names, other.names.filter(places >= len(self.keys))])
        return LevelTable(keys, names, sums), places


def _added_pairs(mine: Pairs, theirs: Pairs, places: list[Array], sizes: list[int]) -> Pairs:
    """Add tables of pairs, given the new `places` of their levels and each column's new size."""
    added = {}
    for a, b in mine:
        table, other = mine[a, b].copy(), theirs[a, b].tocoo()
        table.resize(sizes[a], sizes[b])
        entries = other.data, (places[a][other.row], places[b][other.col])
        added[a, b] = table + sparse.csr_array(entries, table.shape)
    return added


@dataclass(frozen=True)
class GroupTotals:
    """Sums of [X, y] by level, less a shift that lies among the rows: a mean costs no digits."""

    levels: list[LevelTable]  # none, if there are no rows
    counts: Pairs  # of the rows that have both of two levels
    weights: Pairs | None  # the same by weight, if the rows have weights
    shift: Array
    moments: Moments

    @classmethod
    def of(cls, numbers: Array, groups: list[list[Keys]], weights: Array | None) -> "GroupTotals":
        """Sum `numbers`, which is overwritten. `groups` holds each absorbed column's blocks."""
        moments = Moments.of(numbers, weights)
        shift = shift_for(numbers[:, :-1], numbers[:, -1], weights)
        numbers -= shift
        if weights is not None:
            numbers *= weights[:, None]
        levels, codes = [], []
        for blocks in groups:
            places, keys = _factorised(np.concatenate([block.values for block in blocks]))
            parts = [*numbers.T, weights, None]
            sums = np.column_stack([np.bincount(places, part, len(keys)) for part in parts])
            levels.append(LevelTable(keys, _names_of_firsts(blocks, places), sums))
            codes.append(places)

        def pairs(values: Array) -> Pairs:
            return {
                (a, b): sparse.csr_array((values, (codes[a], codes[b])))
                for a, b in combinations(range(len(groups)), 2)
            }

        by_weight = None if weights is None else pairs(weights)
        return cls(levels, pairs(np.ones(len(numbers))), by_weight, shift, moments)

    def __add__(self, other: "GroupTotals") -> "GroupTotals":
        if not (self.levels and other.levels):
            return self if self.levels else other
        change = self.shift - other.shift
        joined = [a.joined(b, change) for a, b in zip(self.levels, other.levels, strict=True)]
        levels, places = [table for table, _ in joined], [moved for _, moved in joined]
        sizes = [len(table.keys) for table in levels]
        counts, weights = _added_pairs(self.counts, other.counts, places, sizes), None
        if self.weights and other.weights:
            weights = _added_pairs(self.weights, other.weights, places, sizes)
        return GroupTotals(levels, counts, weights, self.shift, self.moments + other.moments)

    @property
    def nbytes(self) -> int:
        tables = [*self.counts.values(), *(self.weights or {}).values()]
        of_levels = sum(t.keys.nbytes + t.names.nbytes + t.sums.nbytes for t in self.levels)
        return of_levels + sum(table.data.nbytes + table.indices.nbytes for table in tables)


def _names_of_firsts(blocks: list[Keys], codes: Array) -> pa.Array:
    """The level of each row that is the first with its code."""
    first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    ends = np.cumsum([len(block.values) for block in blocks])
    parts = zip(blocks, np.split(first, ends[:-1]), strict=True)
    return pa.concat_arrays([block[rows].names() for block, rows in parts])


class GroupSums:
    """Takes rows a block at a time and keeps only their totals."""

    def __init__(self, width: int) -> None:
        zeros = np.zeros(width + 1)
        self._totals = GroupTotals([], {}, None, zeros, Moments(0.0, zeros, zeros))
        self._waiting: list[Rows] = []
        self._rows = 0

    def add(self, rows: Rows) -> None:
        self._waiting.append(rows)
        self._rows += len(rows.y)
        least = _WAITING_ENTRIES // (len(self._totals.shift) + len(rows.groups))
        if self._rows >= max([least, *(len(table.keys) for table in self._totals.levels)]):
            self.finished()

    def finished(self) -> GroupTotals:
        blocks = self._waiting
        if self._rows:
            numbers = np.empty((self._rows, len(self._totals.shift)), order="F")
            np.concatenate([rows.X.toarray() for rows in blocks], out=numbers[:, :-1])
            np.concatenate([rows.y for rows in blocks], out=numbers[:, -1])
            groups = list(map(list, zip(*(rows.groups for rows in blocks), strict=True)))
            weighted = blocks[0].weights is not None
            weights = np.concatenate([rows.all_weights for rows in blocks]) if weighted else None
            self._totals += GroupTotals.of(numbers, groups, weights)
        self._waiting, self._rows = [], 0
        return self._totals
