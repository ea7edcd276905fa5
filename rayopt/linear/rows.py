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
from rayopt.numerics.paged import PagedDesign, Paging
from rayopt.numerics.spill import Allowance
from rayopt.runtime.rounds import Rounds, Team

if TYPE_CHECKING:
    from rayopt.linear.encoding.encoding import Encoding
    from rayopt.numerics.kernel import Features

_BY_ROW = ("weights", "offset", "positions", "clusters")  # the arrays that rows may lack
# What cannot be spilled: a row's target and weight, and a solver's scores, slopes and steps.
_BYTES_BESIDE_ROW = 10 * 8
_BYTES_PER_CLASS = 4 * 8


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
    borrowed: bool = False  # whether they are one block of the user's, which stays in memory anyway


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
    """An accumulator that keeps every row: narrowed, and on disk where the allowance ends."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._allowance = Allowance(layout.allowance)
        self._X = Paging(self._allowance)
        self._borrowed: Design | None = None
        self._y = _Growing()
        self._optional = {name: _Growing() for name in _BY_ROW}

    def add(self, rows: Rows) -> None:
        if self._layout.borrowed:
            self._borrowed = rows.X
        else:
            self._allowance.reserve(_BYTES_BESIDE_ROW * len(rows))
            self._X.add(SparseDesign(rows.X.tocsr()) if self._layout.sparse else rows.X)
        self._y.extend(rows.y)
        for name, kept in self._optional.items():
            if getattr(rows, name) is not None:
                kept.extend(getattr(rows, name))

    def _empty(self) -> Design:
        width, coding = self._layout.width, self._layout.coding
        if self._layout.sparse:
            return SparseDesign(sparse.csr_array((0, width)))
        if coding is None:
            return DenseDesign(np.zeros((0, width)))
        codes = np.zeros((0, len(coding.sizes)), np.int32)
        return CodedDesign(np.zeros((0, len(coding.numbers_at))), codes, coding)

    def finished(self) -> Rows:
        none = np.zeros(0)
        optional = {name: kept.array(none) for name, kept in self._optional.items() if len(kept)}
        X = self._X.finished(self._empty()) if self._borrowed is None else self._borrowed
        return Rows(X, self._y.array(none), **optional, groups=())


def allowances_of(held: Iterable[Rows]) -> list[Allowance]:
    """Return the allowance of each agent whose rows are paged."""
    return [rows.X.pages.allowance for rows in held if isinstance(rows.X, PagedDesign)]


def reserve_for_classes(held: Iterable[Rows], classes: int) -> None:
    """Leave room for a solver's vectors, which past two classes it has for each."""
    for rows in held:
        if classes > 2 and isinstance(rows.X, PagedDesign):
            rows.X.pages.allowance.reserve(_BYTES_PER_CLASS * classes * len(rows))
