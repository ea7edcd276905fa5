"""What a reader hands to a problem, and a way to keep rows without ever holding them twice."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from rayopt.data.columns.keys import Keys
from rayopt.linear.columns import Columns
from rayopt.numerics.arrays import Array
from rayopt.numerics.coded import CodedDesign, Coding
from rayopt.numerics.design import DenseDesign, Design, SparseDesign
from rayopt.runtime.rounds import Rounds, Team

if TYPE_CHECKING:
    from rayopt.linear.encoding.encoding import Encoding
    from rayopt.numerics.kernel import Features

_BY_ROW = ("weights", "offset", "positions", "clusters")  # the arrays that rows may lack


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a fit, on their way from a source to a solver."""

    X: Design  # without the intercept
    y: Array
    weights: Array | None = None
    offset: Array | None = None  # added to the score, where the target cannot take it in
    positions: Array | None = None  # among all the rows of the source, if folds are to be drawn
    clusters: Array | None = None  # a column of keys for each way of clustering
    groups: Sequence[Keys] = ()  # each absorbed effect's levels

    def __len__(self) -> int:
        return len(self.y)

    @property
    def all_weights(self) -> Array:
        """The weights, or ones where the rows have none."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def take(self, rows: Array | slice) -> "Rows":
        present = (name for name in _BY_ROW if getattr(self, name) is not None)
        taken = {name: getattr(self, name)[rows] for name in present}
        groups = [keys[rows] for keys in self.groups]
        return Rows(self.X.take(rows), self.y[rows], **taken, groups=groups)

    def reweighted(self, factors: Array | float) -> "Rows":
        return replace(self, weights=factors * self.all_weights)


class Layout(NamedTuple):
    """How the rows will come."""

    width: int
    sparse: bool = False  # whether their matrix is best kept sparse
    coding: Coding | None = None  # if their categories come as codes
    rows: int = 0  # in the whole source, if each comes with its position
    allowance: int = sys.maxsize  # the bytes that an agent may hold


Held = TypeVar("Held", covariant=True)


class Accumulator(Protocol[Held]):
    """Takes one agent's rows, a block at a time. None of them has a weight of zero."""

    def add(self, rows: Rows, /) -> None: ...

    def finished(self) -> Held:
        """Return what the agent keeps of them."""


@dataclass(frozen=True)
class Adapted(Generic[Held]):
    """An accumulator made of two functions, for sums that know nothing of `Rows`."""

    add: Callable[[Rows], None]
    finished: Callable[[], Held]


class Mapped(NamedTuple):
    """How a table's columns became a kernel's features."""

    features: "Features"
    inputs: list[str]  # the table's own columns


@dataclass
class Contents:
    """What reading has found out, beside the rows themselves."""

    columns: list[str]
    rows: int
    layout: Layout
    target: str | None = None
    levels: list[str] | None = None  # the target's, if y holds codes for them
    encoding: "Encoding | None" = None  # what a model must store to read new files
    libsvm_base: int | None = None  # or, for libsvm files, their first index
    facts: dict[str, Any] = field(default_factory=dict)  # for the summary
    digests: list[str] = field(default_factory=list)
    again: Sequence[Callable[[], Iterable[Rows]]] = ()  # each agent's rows, in another pass
    statistics: Columns | None = None  # once a solver has pooled them
    mapped: Mapped | None = None  # if `columns` are a kernel's features


class Reader(ABC):
    @abstractmethod
    def read(
        self,
        team: Team,
        sources: Sequence[Any],
        accumulator: Callable[[Layout], Accumulator[Held]],
        numbered: bool = False,
        allowance: int = sys.maxsize,
    ) -> Rounds[tuple[Contents, list[Held]]]:
        """Feed each agent's rows to an accumulator of its own; if `numbered`, with their positions.

        A row of zero weight is absent: it has no position, and its cells are never looked at.
        """


class _Growing:
    """An array that grows in place. The allocator remaps a large one rather than copy it."""

    def __init__(self) -> None:
        self._array: Array | None = None
        self._count = 0
        self._copied = False  # from the first block, which belongs to the caller

    def extend(self, items: Array) -> None:
        if self._array is None:
            self._array, self._count = items, len(items)  # a single block is never copied
            return
        stop = self._count + len(items)
        if not self._copied:
            self._array = np.array(self._array, order="C")
            self._copied = True
        if stop > len(self._array):
            self._array.resize((stop + stop // 16, *items.shape[1:]), refcheck=False)
        self._array[self._count : stop] = items
        self._count = stop

    def __len__(self) -> int:
        return self._count

    def array(self, empty: Array) -> Array:
        if self._array is not None and self._copied:
            self._array.resize((self._count, *self._array.shape[1:]), refcheck=False)
        return empty if self._array is None else self._array


class KeptRows:
    """An accumulator that keeps every row."""

    def __init__(self, layout: Layout) -> None:
        self.width = layout.width
        self.sparse = layout.sparse
        self._coding = None if self.sparse else layout.coding
        self._data, self._columns, self._counts, self._y = (_Growing() for _ in range(4))
        self._optional = {name: _Growing() for name in _BY_ROW}

    def add(self, rows: Rows) -> None:
        if self.sparse:
            X = rows.X.tocsr()
            self.width = max(self.width, X.shape[1])
            self._data.extend(X.data)
            self._columns.extend(X.indices)
            self._counts.extend(np.diff(X.indptr))
        else:
            for kept, part in zip((self._data, self._columns), rows.X.stored, strict=False):
                kept.extend(part)
        self._y.extend(rows.y)
        for name, kept in self._optional.items():
            if getattr(rows, name) is not None:
                kept.extend(getattr(rows, name))

    def _design(self) -> Design:
        if self._coding:
            numbers = self._data.array(np.zeros((0, len(self._coding.numbers_at))))
            codes = self._columns.array(np.zeros((0, len(self._coding.sizes)), np.int32))
            return CodedDesign(numbers, codes, self._coding).by_cells()
        if not self.sparse:
            return DenseDesign(self._data.array(np.zeros((0, self.width))))
        columns = self._columns.array(np.zeros(0, np.int32))
        pointers = np.append(0, self._counts.array(np.zeros(0, int)).cumsum())
        pointers = pointers.astype(columns.dtype if len(columns) < 2**31 else np.int64)
        parts = self._data.array(np.zeros(0)), columns, pointers
        return SparseDesign(sparse.csr_array(parts, (len(self._y), self.width), dtype=float))

    def finished(self) -> Rows:
        none = np.zeros(0)
        optional = {name: kept.array(none) for name, kept in self._optional.items() if len(kept)}
        return Rows(self._design(), self._y.array(none), **optional, groups=())
