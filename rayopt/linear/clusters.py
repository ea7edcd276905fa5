"""The sum of the outer products of the clusters' scores, in bounded memory.

A cluster may span blocks of rows, and agents, so its scores are added up before they are squared.
The first pass keeps those sums if there is room, and in any case notes which clusters it meets.
Failing room, a second pass squares each cluster that lies within one block on the spot. Only the
others are added up, as many at a time as there is room for.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from rayopt.data.columns.keys import paired
from rayopt.errors import InputError
from rayopt.numerics.arrays import Array, Csr, Matrix, dense
from rayopt.numerics.design import Design
from rayopt.numerics.numbering import KeyIndex, numbered
from rayopt.numerics.scaling import Coordinates
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team

_ROOM = 1 << 27  # bytes for all the agents' sums by cluster, once added up (128 MB)
_ROOM_FOR_PAIRS = 1 << 22  # in the first pass; where there are more, most lie within one block
_MOST_PASSES = 16  # for one way of clustering; past that, the room grows instead
_PAIRS = 2  # the way of clustering that comes after the two columns
_CHUNK_ENTRIES = 1 << 18  # of dense sums that are standardised at a time, to stay in the cache
_WORTH_SPARSE = 1 / 16  # of a matrix's entries; with more, BLAS squares it sooner
_WORTH_CENTRING = 3.0  # a mean over a deviation that costs a digit; such a column has few zeros


def _keys_of_way(clusters: Array, way: int) -> Array:
    return paired(*clusters.T) if way == _PAIRS else np.ascontiguousarray(clusters[:, way])


@dataclass(frozen=True)
class Scores:
    """Some rows of positive weight. A row's score is its row of the design times each slope."""

    design: Design
    slopes: Array  # a column for each set of coefficients
    clusters: Array  # a column of keys for each column of clusters
    sparse: bool  # whether sums of few rows are best kept sparse

    def take(self, rows: Array) -> "Scores":
        """Some of the rows, by their indices in order."""
        if len(rows) == len(self.slopes):
            return self
        return Scores(self.design.take(rows), self.slopes[rows], self.clusters[rows], self.sparse)

    def pieces(self) -> Iterator["Scores"]:
        for part, design in self.design.pieces():
            yield Scores(design, self.slopes[part], self.clusters[part], self.sparse)

    def matrix(self) -> Matrix:
        """The design without its intercept."""
        return self.design.tocsr() if self.sparse else self.design.toarray()

    def bytes_of_sums(self, count: int) -> int:
        """About what the sums of `count` clusters would take."""
        entries = count * self.design.size
        if not self.sparse:
            return 8 * entries * self.slopes.shape[1]
        return 12 * min(entries, self.design.entries + count) * self.slopes.shape[1]

    def sums(self, matrix: Matrix, places: Array, count: int) -> Matrix:
        """A row for each of `count` clusters, given each row's place among them."""
        parts = []
        for slopes in self.slopes.T:
            parts.append(_members(places, count, slopes) @ matrix)
            if self.design.intercept:
                ones = np.bincount(places, slopes, count)[:, None]
                parts.append(sparse.csr_array(ones) if self.sparse else ones)
        return sparse.hstack(parts, "csr") if self.sparse else np.hstack(parts)

    def outer(self, T: Coordinates) -> Array:
        """The sum of the outer products of the rows' own scores."""
        slopes = self.slopes
        return self.design.block_gram(lambda a, b: slopes[:, a] * slopes[:, b], slopes.shape[1], T)


# An agent's rows in another pass, in the same blocks. The second argument, if it is given, marks
# the rows that are wanted, from their keys; it may be ignored.
Again: TypeAlias = Callable[[int, Callable[[Array], Array] | None], Iterable[Scores]]


def _members(places: Array, count: int, values: Array) -> Csr:
    """The matrix that adds up the rows of each of `count` places, times their `values`."""
    parts = values, places.astype(np.int32), np.arange(len(places) + 1, dtype=np.int32)
    return sparse.csc_array(parts, (count, len(places))).tocsr()


def _squares(sums: Matrix, T: Coordinates) -> Array:
    """(ST)ᵀ(ST), for sums S whose rows hold one or more sets. No large mean is squared."""
    count, size = sums.shape
    sets = size // len(T.scale)
    if not isinstance(sums, np.ndarray) and sums.nnz < _WORTH_SPARSE * count * size:
        heavy = (T.cancellation() > _WORTH_CENTRING) & (len(T.intercepts) > 0)
        if heavy.any():
            offsets = sparse.csr_array((heavy * T.right / T.scale)[None])
            centring = sparse.eye_array(len(heavy)) + sparse.csr_array(T.left[:, None]) @ offsets
            sums = sums @ sparse.block_diag([centring] * sets, "csr")
        rest = replace(T, right=np.where(heavy, 0.0, T.right))
        return rest.tiled(sets).congruent(dense(sums.T @ sums))
    total, rows = np.zeros((size, size)), max(_CHUNK_ENTRIES // size, 2 * size)
    for start in range(0, count, rows):
        standardised = T.tiled(sets).adjoint(dense(sums[start : start + rows]))
        total += standardised.T @ standardised
    return total


def _bytes_of(matrix: Matrix) -> int:
    return int(matrix.nbytes if isinstance(matrix, np.ndarray) else 12 * matrix.nnz)


@dataclass
class _ByCluster:
    """Sums of scores by cluster, in pieces that are added up once they have doubled in size."""

    pieces: list[tuple[Array, Matrix]] = field(default_factory=list)  # keys, and a row for each

    @property
    def nbytes(self) -> int:
        return sum(keys.nbytes + _bytes_of(sums) for keys, sums in self.pieces)

    def add(self, keys: Array, sums: Matrix) -> None:
        self.pieces.append((keys, sums))
        if self.nbytes > 3 * _bytes_of(self.pieces[0][1]) + self.pieces[0][0].nbytes:
            self.compact()

    def compact(self) -> None:
        if len(self.pieces) < 2:
            return
        places, keys = numbered(np.concatenate([keys for keys, _ in self.pieces]))
        matrices = [sums for _, sums in self.pieces]
        if isinstance(matrices[0], np.ndarray):
            total = np.zeros((len(keys), matrices[0].shape[1]))
            ends = np.cumsum(list(map(len, matrices)))
            for sums, own in zip(matrices, np.split(places, ends[:-1]), strict=True):
                total[own] += sums
        else:
            total = _members(places, len(keys), np.ones(len(places))) @ sparse.vstack(
                matrices, "csr"
            )
        self.pieces = [(keys, total)]

    def __add__(self, other: "_ByCluster") -> "_ByCluster":
        both = _ByCluster(self.pieces + other.pieces)
        both.compact()
        return both

    def squares(self, T: Coordinates) -> Array | float:
        self.compact()
        return _squares(self.pieces[0][1], T) if self.pieces else 0.0


def _at_most(times: int, keys: Array) -> Array:
    """Sort the keys, and keep each at most this many times."""
    keys = np.sort(keys)
    kept = np.ones(len(keys), bool)
    kept[times:] = keys[times:] != keys[:-times]
    return keys[kept]


@dataclass
class _Way:
    """What the first pass keeps for one way of clustering."""

    room: int
    sums: _ByCluster | None = field(default_factory=_ByCluster)  # None once they have outgrown it
    met: list[Array] = field(default_factory=list)  # a key twice if it was in several blocks
    meetings: int = 0  # of a cluster and a block
    bytes: int = 0  # that all the blocks' sums would take

    def add(self, keys: Array, scores: Scores, matrix: Callable[[], Matrix]) -> None:
        if self.sums is None:
            distinct = _at_most(1, keys)
        else:
            places, distinct = numbered(keys)
        size = scores.bytes_of_sums(len(distinct))
        self.met.append(distinct)
        self.meetings += len(distinct)
        self.bytes += size
        if sum(map(len, self.met)) > 4 * len(self.met[0]):
            self.met = [_at_most(2, np.concatenate(self.met))]
        if self.sums is not None and self.sums.nbytes + size > 2 * self.room:
            self.sums.compact()
            self.sums = self.sums if self.sums.nbytes + size <= self.room else None
        if self.sums is not None:
            self.sums.add(distinct, scores.sums(matrix(), places, len(distinct)))

    def __add__(self, other: "_Way") -> "_Way":
        sums = None if self.sums is None or other.sums is None else self.sums + other.sums
        meetings = self.meetings + other.meetings
        return _Way(self.room, sums, self.met + other.met, meetings, self.bytes + other.bytes)

    @property
    def nbytes(self) -> int:
        return sum(keys.nbytes for keys in self.met) + (self.sums.nbytes if self.sums else 0)


class ClusterSums:
    """Takes one agent's scores in the first pass."""

    def __init__(self, columns: int, agents: int) -> None:
        rooms = [_ROOM] if columns == 1 else [_ROOM // 2, _ROOM // 2, _ROOM_FOR_PAIRS]
        self._ways = [_Way(room // agents) for room in rooms]

    def add(self, scores: Scores) -> None:
        for piece in scores.pieces():
            matrix = cache(piece.matrix)
            for k, way in enumerate(self._ways):
                way.add(_keys_of_way(piece.clusters, k), piece, matrix)

    def finished(self) -> list[_Way]:
        for way in self._ways:
            if way.sums is not None:
                way.sums.compact()
        return self._ways


@dataclass(frozen=True)
class _Remaining:
    """A way of clustering whose sums there was no room for."""

    way: int
    spanning: Array  # the keys of the clusters that are in several blocks
    passes: int


@dataclass(frozen=True)
class Clustered:
    """Σ G/(G − 1)·ssᵀ over the G clusters' scores s; for two columns, less that of their pairs."""

    outer: Array
    counts: tuple[int, ...]  # of clusters, for each way
    factors: tuple[float, ...]


def _concluded(
    T: Coordinates, size: int, agents: int, alike: bool, ways: list[_Way]
) -> tuple[Clustered, list[_Remaining]]:
    counts, remaining = [], []
    for k, way in enumerate(ways):
        met = np.sort(np.concatenate([np.zeros(0, np.int64), *way.met]))
        spanning = _at_most(1, met[1:][met[1:] == met[:-1]])
        counts.append(int(np.count_nonzero(met[1:] != met[:-1])) + min(len(met), 1))
        if way.sums is None:
            meetings = way.meetings - (counts[-1] - len(spanning))
            needed = min(way.bytes * meetings / way.meetings, 12 * size * agents * len(spanning))
            passes = min(max(math.ceil(needed / _ROOM), 1), _MOST_PASSES)
            remaining.append(_Remaining(k, spanning, passes))
    outer, factors = np.zeros((size, size)), []
    for k, way in enumerate(ways):
        count = min(counts) if alike else counts[k]
        factors.append((-1 if k == _PAIRS else 1) * count / max(count - 1, 1))
        if way.sums is not None:
            outer += factors[-1] * way.sums.squares(T)
    return Clustered(outer, tuple(counts), tuple(factors)), remaining


@dataclass
class _Passed:
    """What a later pass finds."""

    spanning: _ByCluster = field(default_factory=_ByCluster)
    outer: Array | float = 0.0  # of the clusters within one block
    count: int = 0  # of those

    def __add__(self, other: "_Passed") -> "_Passed":
        spanning = self.spanning + other.spanning
        return _Passed(spanning, self.outer + other.outer, self.count + other.count)

    def add_spanning(self, scores: Scores, keys: Array) -> None:
        places, distinct = numbered(keys)
        self.spanning.add(distinct, scores.sums(scores.matrix(), places, len(distinct)))

    def add_whole(self, scores: Scores, keys: Array, T: Coordinates) -> None:
        """Add clusters that have no other rows."""
        places, distinct = numbered(keys)
        self.count += len(distinct)
        alone = (np.bincount(places) == 1)[places]
        if alone.any():
            self.outer += scores.take(np.flatnonzero(alone)).outer(T)
        if not alone.all():
            scores, (places, distinct) = (
                scores.take(np.flatnonzero(~alone)),
                numbered(places[~alone]),
            )
            self.outer += _squares(scores.sums(scores.matrix(), places, len(distinct)), T)

    def concluded(self, T: Coordinates) -> tuple[Array | float, int]:
        """The outer products of all these clusters, and their number."""
        outer = self.outer + self.spanning.squares(T)
        return outer, self.count + sum(len(keys) for keys, _ in self.spanning.pieces)


def _later_pass(
    again: Again, T: Coordinates, left: _Remaining, index: KeyIndex, turn: int, agent: int
) -> _Passed:
    """Add up this turn's share of the spanning clusters; on the first, square the others too."""

    def due(places: Array) -> Array:
        return (places >= 0) & (places % left.passes == turn)

    def wanted(clusters: Array) -> Array:
        return due(index.places(_keys_of_way(clusters, left.way)))

    found = _Passed()
    for block in again(agent, wanted if turn else None):
        for scores in block.pieces():
            keys = _keys_of_way(scores.clusters, left.way)
            places = index.places(keys)
            if len(rows := np.flatnonzero(due(places))):
                found.add_spanning(scores.take(rows), keys[rows])
            if not turn and len(rows := np.flatnonzero(places < 0)):
                found.add_whole(scores.take(rows), keys[rows], T)
    found.spanning.compact()
    return found


def _add_ways(mine: list[_Way], theirs: list[_Way]) -> list[_Way]:
    return list(map(operator.add, mine, theirs))


def clustered(
    team: Team, sums: Sequence[ClusterSums], again: Again, T: Coordinates, size: int, alike: bool
) -> Rounds[Clustered]:
    """Finish what the first pass began, in the coordinates T, for scores of this `size`.

    If `alike`, every way takes the small-sample factor of the fewest clusters.
    """
    ways = [each.finished() for each in sums]
    conclude = partial(_concluded, T, size, team.count, alike)
    volume = sum(way.nbytes for each in ways for way in each)
    total, remaining = yield from team.merge(ways, _add_ways, conclude, volume)
    for each in ways:
        each.clear()  # to make room
    for left in remaining:
        index, met = KeyIndex(left.spanning), 0
        for turn in range(left.passes):
            passed = in_threads(partial(_later_pass, again, T, left, index, turn), range(len(team)))
            volume = sum(each.spanning.nbytes + np.size(each.outer) * 4 for each in passed)
            outer, count = yield from team.merge(
                passed, operator.add, partial(_Passed.concluded, T=T), volume
            )
            del passed
            total = replace(total, outer=total.outer + total.factors[left.way] * outer)
            met += count
        if met != total.counts[left.way]:
            raise InputError("The data changed between two passes over it. Run the fit again.")
    return total
