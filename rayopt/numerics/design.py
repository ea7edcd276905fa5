"""The design matrix of a linear model: the products that solvers need, however it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from rayopt.numerics.arrays import Array, Csr, Matrix, column_squares, dense, gram, row_squares
from rayopt.numerics.moments import Moments
from rayopt.numerics.scaling import Coordinates

_CHUNK_ENTRIES = 1 << 18  # copied at a time, so that a copy stays in the cache
# Gathering rows costs several times a product with them, so it pays only for a small share.
_WORTH_GATHERING = 1 / 8
# A column whose mean is this many times its deviation would lose three digits in every product, so
# it is centred once, in a copy. It has hardly a zero, so a sparse matrix stays as sparse.
_WORTH_CENTRING = 1e3
_SMALL_ENTRIES = 1 << 22  # up to this many (32 MB), a copy is cheap enough to make for one digit
_WORTH_CENTRING_IF_SMALL = 3.0  # the mean over the deviation at which a product loses one digit


@dataclass(frozen=True, eq=False, kw_only=True)
class Design(ABC):
    """A = [X, 1] with an intercept, else X. A subclass stores X, which is never copied whole.

    Products take one right side as a vector, or several as the columns of a matrix.
    """

    intercept: bool = False

    is_sparse: ClassVar[bool] = False  # whether a dense block of its rows would be mostly zeros

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of X."""

    @property
    @abstractmethod
    def stored(self) -> tuple[Array, ...]:
        """The arrays that hold X."""

    @abstractmethod
    def take(self, rows: Array | slice) -> Self: ...

    @abstractmethod
    def toarray(self, dtype: DTypeLike = float) -> Array:
        """X as a dense matrix, which may be the stored one. Singles take no detour by doubles."""

    @abstractmethod
    def tocsr(self) -> Csr:
        """X as a sparse matrix."""

    @abstractmethod
    def moments(self, weights: Array | None = None) -> Moments:
        """The statistics of X's columns."""

    @abstractmethod
    def _times(self, w: Array) -> Array:
        """Xw, in a new array."""

    @abstractmethod
    def _transposed_times(self, r: Array) -> Array:
        """Xᵀr."""

    @abstractmethod
    def _squares(self, weights: Array) -> Array:
        """The diagonal of XᵀWX."""

    @abstractmethod
    def _plus_outer(self, along: Array, offsets: Array) -> Self:
        """The design of X + along·offsetsᵀ."""

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def width(self) -> int:
        return self.shape[1]

    @property
    def size(self) -> int:
        """The number of A's columns."""
        return self.width + self.intercept

    @property
    def entries(self) -> int:
        """How many numbers and codes it holds."""
        return self.stored[0].size

    def with_intercept(self, intercept: bool) -> Self:
        return self if intercept == self.intercept else replace(self, intercept=intercept)

    def columns(self, wanted: Array | slice) -> "Design":
        """The design of some of X's columns."""
        return SparseDesign(self.tocsr()[:, wanted], intercept=self.intercept)

    def divided(self, units: Array) -> "Design":
        """The design with each of X's columns divided by its unit."""
        X = self.tocsr()
        X = sparse.csr_array((X.data / units[X.indices], X.indices, X.indptr), X.shape)
        return SparseDesign(X, intercept=self.intercept)

    def _centrable(self) -> Array:
        """Which of A's columns can take an offset."""
        return np.ones(self.size, bool)

    def centred(self, T: Coordinates) -> tuple[Self, Coordinates]:
        """A design and coordinates with the same product AT, in which no large mean cancels."""
        worth = _WORTH_CENTRING_IF_SMALL if self.entries <= _SMALL_ENTRIES else _WORTH_CENTRING
        heavy = (T.cancellation() > worth) & self._centrable()
        if not (len(T.intercepts) and heavy.any()):
            return self, T
        offsets = (heavy * T.right / T.scale)[: self.width]
        centred = self._plus_outer(self.scores(T.left), offsets)
        return centred, replace(T, right=np.where(heavy, 0.0, T.right))

    def scores(self, x: Array) -> Array:
        """Ax."""
        scores = self._times(x[: self.width])
        if self.intercept:
            scores += x[-1]
        return scores

    def adjoint(self, r: Array) -> Array:
        """Aᵀr."""
        products = self._transposed_times(r)
        return np.concatenate([products, r.sum(axis=0)[None]]) if self.intercept else products

    def adjoint_of(self, rows: Array, r: Array) -> Array:
        """Aᵀr for an r that is zero but on `rows`."""
        if r.ndim == 2 or len(rows) < _WORTH_GATHERING * len(self):
            return self.take(rows).adjoint(r)
        return self.adjoint(np.bincount(rows, r, len(self)))

    def group_sums(self, members: Csr) -> Array:
        """members·A: for each group, a weighted sum of its rows."""
        sums = dense(members @ self.with_intercept(False).matrix())
        return np.column_stack([sums, members.sum(axis=1)]) if self.intercept else sums

    def squares(self, weights: Array) -> Array:
        """The diagonal of AᵀWA."""
        squares = self._squares(weights)
        return np.append(squares, weights.sum()) if self.intercept else squares

    def matrix(self) -> Matrix:
        """A itself."""
        X = self.toarray()
        return np.hstack([X, np.ones((len(self), 1))]) if self.intercept else X

    def chunks(self, rows: Array | None = None) -> Iterator[tuple[Array, Matrix]]:
        """Some rows of A, or all, with their indices: a bounded number of entries at a time."""
        rows = np.arange(len(self)) if rows is None else rows
        per_row = self.entries / max(len(self), 1) if self.is_sparse else self.size
        count = int(max(_CHUNK_ENTRIES / max(per_row, 1), 2 * self.size))
        for start in range(0, len(rows), count):
            part = rows[start : start + count]
            yield part, self.take(part).matrix()

    def gram(self, weights: Array, T: Coordinates | None, rows: Array | None = None) -> Array:
        """(AT)ᵀW(AT) over some rows, or all. The rows are centred before they are squared."""
        total = np.zeros((self.size, self.size))
        for part, block in self.chunks(rows):
            total += gram(block if T is None else T.adjoint(dense(block)), weights[part])
        return total

    def block_gram(
        self,
        weights: Callable[[int, int], Array],
        count: int,
        T: Coordinates | None,
        rows: Array | None = None,
    ) -> Array:
        """A `gram` for each two of `count` scores. Off the diagonal, weights may be negative.

        With `rows`, the weights are those rows' alone.
        """
        blocks: list[list[Array]] = [[np.zeros(0)] * count for _ in range(count)]
        for a, b in combinations_with_replacement(range(count), 2):
            by_row = weights(a, b) if rows is None else np.bincount(rows, weights(a, b), len(self))
            block = self.gram(by_row.clip(min=0), T, rows)
            if a != b:
                block -= self.gram((-by_row).clip(min=0), T, rows)
            blocks[a][b] = blocks[b][a] = block
        return np.block(blocks)

    def row_norms(self, T: Coordinates) -> Array:
        """The length of every row of AT."""
        squares = [row_squares(T.adjoint(dense(block))) for _, block in self.chunks()]
        return np.sqrt(np.concatenate([np.zeros(0), *squares]))


@dataclass(frozen=True, eq=False)
class DenseDesign(Design):
    """X in any of NumPy's number types. Products are in doubles, widened a chunk at a time."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.values.shape[1]

    @property
    def stored(self) -> tuple[Array, ...]:
        return (self.values,)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, values=self.values[rows])

    def columns(self, wanted: Array | slice) -> Self:
        return replace(self, values=self.values[:, wanted])

    def divided(self, units: Array) -> Self:
        return replace(self, values=self.values / units)

    def toarray(self, dtype: DTypeLike = float) -> Array:
        return self.values.astype(dtype, copy=False)

    def tocsr(self) -> Csr:
        return sparse.csr_array(self.toarray())

    def moments(self, weights: Array | None = None) -> Moments:
        return Moments.of(self.values, weights)

    def _in_doubles(self) -> Iterator[tuple[slice, Array]]:
        """The rows as doubles, a chunk at a time if they must be copied. There is always one."""
        count = len(self) if self.values.dtype == float else _CHUNK_ENTRIES // max(self.width, 1)
        count = max(count, 1)
        for start in range(0, max(len(self), 1), count):
            part = slice(start, start + count)
            yield part, self.values[part].astype(float, copy=False)

    def _times(self, w: Array) -> Array:
        if self.values.dtype == float:
            return self.values @ w
        return np.concatenate([block @ w for _, block in self._in_doubles()])

    def _transposed_times(self, r: Array) -> Array:
        if self.values.dtype == float:
            return (r.T @ self.values).T
        return np.sum([block.T @ r[part] for part, block in self._in_doubles()], axis=0)

    def _squares(self, weights: Array) -> Array:
        blocks = self._in_doubles()
        return np.sum([column_squares(block, weights[part]) for part, block in blocks], axis=0)

    def _plus_outer(self, along: Array, offsets: Array) -> Self:
        return replace(self, values=self.values + np.outer(along, offsets))


@dataclass(frozen=True, eq=False)
class SparseDesign(Design):
    """X as a CSR matrix of doubles."""

    values: Csr

    is_sparse = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def stored(self) -> tuple[Array, ...]:
        return self.values.data, self.values.indices, self.values.indptr

    def take(self, rows: Array | slice) -> Self:
        return replace(self, values=self.values[rows])

    def toarray(self, dtype: DTypeLike = float) -> Array:
        return self.values.astype(dtype, copy=False).toarray()

    def tocsr(self) -> Csr:
        return self.values

    def matrix(self) -> Matrix:
        if not self.intercept:
            return self.values
        return sparse.hstack([self.values, sparse.csr_array(np.ones((len(self), 1)))], "csr")

    def moments(self, weights: Array | None = None) -> Moments:
        return Moments.of(self.values, weights)

    def _times(self, w: Array) -> Array:
        return self.values @ w

    def _transposed_times(self, r: Array) -> Array:
        return (r.T @ self.values).T

    def _squares(self, weights: Array) -> Array:
        return column_squares(self.values, weights)

    def _plus_outer(self, along: Array, offsets: Array) -> Self:
        # Only the columns with an offset fill in.
        filled = sparse.csr_array(along[:, None]) @ sparse.csr_array(offsets[None])
        return replace(self, values=sparse.csr_array(self.values + filled))

    def gram(self, weights: Array, T: Coordinates | None, rows: Array | None = None) -> Array:
        """(AT)ᵀW(AT) over some rows, or all. Centring follows the products, which stay sparse."""
        total = np.zeros((self.size, self.size))
        for part, block in self.chunks(rows):
            products = gram(block, weights[part])
            total += products if T is None else T.congruent(products)
        return total


def design_of(X: Matrix) -> Design:
    """The design that holds a NumPy or a SciPy matrix. Only a sparse one is widened to doubles."""
    if isinstance(X, np.ndarray):
        return DenseDesign(X)
    return SparseDesign(sparse.csr_array(X, dtype=float))
