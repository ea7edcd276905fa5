"""The first pass of a fit with absorbed effects: sums by level, and counts of pairs of levels."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayopt.data.columns.keys import Keys
from rayopt.linear.rows import Rows
from rayopt.numerics.arrays import Array, Csr
from rayopt.numerics.factor import shift_for
from rayopt.numerics.moments import Moments
from rayopt.numerics.numbering import KeyIndex, numbered
from rayopt.numerics.schur import Pairs

_WAITING_ENTRIES = 1 << 22  # rows are summed once they hold this many numbers (32 MB)
_SHIFTED_ENTRIES = 1 << 16  # of a table's sums at a time, so that temporaries stay in the cache


@dataclass(frozen=True)
class LevelTable:
    """A row for each level of one column."""

    keys: Array
    names: pa.Array
    weights: Array
    counts: Array
    sums: Array  # of the shifted numbers

    def _add_shifted(self, change: Array, total: Array, places: Array) -> None:
        """Add the sums of the numbers less `change` to these rows of `total`."""
        size = max(_SHIFTED_ENTRIES // len(change), 1)
        for start in range(0, len(places), size):
            part = slice(start, start + size)
            total[places[part]] += self.sums[part] - np.outer(self.weights[part], change)

    def joined(self, other: "LevelTable", change: Array) -> tuple["LevelTable", Array]:
        """Add another table, its numbers less `change`. Also returns its levels' new places."""
        places = KeyIndex(self.keys).places(other.keys)
        new = places < 0
        keys = np.append(self.keys, other.keys[new])
        places[new] = np.arange(len(self.keys), len(keys))
        weights, counts, sums = (
            np.pad(mine, [(0, len(keys) - len(mine))] + [(0, 0)] * (mine.ndim - 1))
            for mine in (self.weights, self.counts, self.sums)
        )
        weights[places] += other.weights
        counts[places] += other.counts
        other._add_shifted(change, sums, places)
        names = pa.concat_arrays([self.names, other.names.filter(new)])
        return LevelTable(keys, names, weights, counts, sums), places

    @property
    def nbytes(self) -> int:
        arrays = self.keys, self.names, self.weights, self.counts, self.sums
        return sum(array.nbytes for array in arrays)


def _pair_table(first: Array, second: Array, shape: tuple[int, int], weights: Array | None) -> Csr:
    """The count, or the weight, of the rows that have both of two levels."""
    index = np.int32 if len(first) < 2**31 else np.int64
    if shape[0] * shape[1] > 2 * len(first):
        values = np.ones(len(first)) if weights is None else weights
        return sparse.csr_array((values, (first.astype(index), second.astype(index))), shape)
    cells = np.bincount(first * shape[1] + second, weights, shape[0] * shape[1])
    columns = np.tile(np.arange(shape[1], dtype=index), shape[0])
    pointers = np.arange(0, len(cells) + 1, shape[1], dtype=index)
    table = sparse.csr_array((cells.astype(float, copy=False), columns, pointers), shape)
    table.eliminate_zeros()
    return table


def _moved(table: Csr, rows: Array, columns: Array, shape: tuple[int, int]) -> Csr:
    """The table with its rows and columns at these places of a larger one. Nothing is sorted."""
    order = np.argsort(rows, kind="stable")
    if (np.diff(rows) < 0).any():
        table = table[order]
    pointers = np.zeros(shape[0] + 1, table.indptr.dtype)
    pointers[rows[order] + 1] = np.diff(table.indptr)
    indices = columns.astype(pointers.dtype).take(table.indices)
    return sparse.csr_array((table.data, indices, pointers.cumsum(dtype=pointers.dtype)), shape)


def _added_pairs(mine: Pairs, theirs: Pairs, places: list[Array], sizes: list[int]) -> Pairs:
    """Add tables of pairs, given the new `places` of their levels and each column's new size."""
    added = {}
    for (a, b), table in mine.items():
        shape = sizes[a], sizes[b]
        pointers = np.pad(table.indptr, (0, sizes[a] - table.shape[0]), "edge")
        widened = sparse.csr_array((table.data, table.indices, pointers), shape)
        added[a, b] = widened + _moved(theirs[a, b], places[a], places[b], shape)
    return added


def _names(blocks: list[Keys], places: Array, count: int) -> pa.Array:
    """The name of each of `count` levels, given each row's place among them."""
    if all(block.levels is None and not block.parts for block in blocks):
        return pa.nulls(count, pa.large_string())
    row_of_level = np.empty(count, np.intp)
    row_of_level[places] = np.arange(len(places))
    chosen = np.zeros(len(places), bool)
    chosen[row_of_level] = True
    ends = np.cumsum([len(block.values) for block in blocks])
    parts = zip(blocks, np.split(chosen, ends[:-1]), strict=True)
    names = pa.concat_arrays([block[rows].names() for block, rows in parts])
    return names.take(np.argsort(places[chosen]))


@dataclass(frozen=True)
class GroupTotals:
    """Sums of [X, y] by level, less a shift that lies among the rows: a mean costs no digits."""

    levels: list[LevelTable]  # none, if there are no rows
    counts: Pairs  # of the rows that have both of two levels
    weights: Pairs | None  # the same by weight, if the rows have weights
    shift: Array
    moments: Moments
    longest_sum: int = 0  # the most rows that were added one by one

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
            places, keys = numbered(np.concatenate([block.values for block in blocks]))
            counts = np.bincount(places).astype(float)
            by_weight = counts if weights is None else np.bincount(places, weights)
            sums = np.column_stack([np.bincount(places, column) for column in numbers.T])
            levels.append(
                LevelTable(keys, _names(blocks, places, len(keys)), by_weight, counts, sums)
            )
            codes.append(places)

        def pairs(weights: Array | None) -> Pairs:
            sizes = [len(table.keys) for table in levels]
            return {
                (a, b): _pair_table(codes[a], codes[b], (sizes[a], sizes[b]), weights)
                for a, b in combinations(range(len(groups)), 2)
            }

        weighted = None if weights is None else pairs(weights)
        longest = max(int(table.counts.max()) for table in levels)
        return cls(levels, pairs(None), weighted, shift, moments, longest)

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
        moments, longest = self.moments + other.moments, max(self.longest_sum, other.longest_sum)
        return GroupTotals(levels, counts, weights, self.shift, moments, longest)

    @property
    def nbytes(self) -> int:
        tables = [*self.counts.values(), *(self.weights or {}).values()]
        of_levels = sum(table.nbytes for table in self.levels)
        return of_levels + sum(table.data.nbytes + table.indices.nbytes for table in tables)


class GroupSums:
    """Takes rows a block at a time and keeps only their totals."""

    def __init__(self, width: int) -> None:
        self._width = width
        # Each is under half the size of the one before, so that few are copied often.
        self._totals: list[GroupTotals] = []
        self._waiting: list[Rows] = []
        self._rows = 0

    def add(self, rows: Rows) -> None:
        self._waiting.append(rows)
        self._rows += len(rows)
        if self._rows * (self._width + 1 + len(rows.groups)) < _WAITING_ENTRIES:
            return
        self._sum_waiting_rows()
        while len(self._totals) > 1 and 2 * self._totals[-1].nbytes > self._totals[-2].nbytes:
            self._join_last_two()

    def _sum_waiting_rows(self) -> None:
        blocks, count = self._waiting, self._rows
        self._waiting, self._rows = [], 0
        if not count:
            return
        numbers = np.empty((count, self._width + 1), order="F")
        np.concatenate([rows.X.toarray() for rows in blocks], out=numbers[:, :-1])
        np.concatenate([rows.y for rows in blocks], out=numbers[:, -1])
        groups = list(map(list, zip(*(rows.groups for rows in blocks), strict=True)))
        weighted = blocks[0].weights is not None
        weights = np.concatenate([rows.all_weights for rows in blocks]) if weighted else None
        self._totals.append(GroupTotals.of(numbers, groups, weights))

    def _join_last_two(self) -> None:
        self._totals[-2:] = [self._totals[-2] + self._totals[-1]]

    def finished(self) -> GroupTotals:
        self._sum_waiting_rows()
        while len(self._totals) > 1:
            self._join_last_two()
        if self._totals:
            return self._totals.pop()
        zeros = np.zeros(self._width + 1)
        return GroupTotals([], {}, None, zeros, Moments(0.0, zeros, zeros))
