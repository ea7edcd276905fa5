"""The design matrix of a linear model: the products that solvers need, however it is stored."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from rayopt.numerics.arrays import Array, Csr, Matrix, column_squares, dense, gram, row_squares
from rayopt.numerics.moments import Moments
from rayopt.numerics.scaling import Coordinates

_CHUNK_ENTRIES = 1 << 18  # copied at a time, so that a copy stays in the cache
_WIDENED_ENTRIES = 1 << 16  # turned into doubles at a time: 512 kB, within a core's own cache
_PIECE_ENTRIES = 1 << 21  # in one of `pieces`: as doubles, 16 MB
FEW_COLUMNS = 8  # up to this many, products are quicker if each column is contiguous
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

    @property
    def is_sparse(self) -> bool:
        """Whether a dense block of its rows would be mostly zeros."""
        return False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of X."""

    @property
    @abstractmethod
    def stored(self) -> tuple[Array, ...]:
        """The arrays that hold X."""

    @abstractmethod
    def take(self, rows: Array | slice) -> "Design": ...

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
    def _plus_outer(self, along: Array, offsets: Array) -> "Design":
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
        return Divided(self.with_intercept(False), units, intercept=self.intercept)

    def pieces(self) -> Iterator[tuple[slice, "Design"]]:
        """The rows in order, as designs of a bounded size. There is always one."""
        if self.entries <= _PIECE_ENTRIES:
            yield slice(0, len(self)), self
            return
        count = max(_PIECE_ENTRIES * len(self) // self.entries, 1)
        for start in range(0, len(self), count):
            part = slice(start, min(start + count, len(self)))
            yield part, self.take(part)

    def _centrable(self) -> Array:
        """Which of A's columns can take an offset."""
        return np.ones(self.size, bool)

    def centred(self, T: Coordinates) -> tuple["Design", Coordinates]:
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

    def squares(self, weights: Array) -> Array:
        """The diagonal of AᵀWA."""
        squares = self._squares(weights)
        return np.append(squares, weights.sum()) if self.intercept else squares

    def matrix(self) -> Matrix:
        """A itself."""
        if self.is_sparse:
            if not self.intercept:
                return self.tocsr()
            return sparse.hstack([self.tocsr(), sparse.csr_array(np.ones((len(self), 1)))], "csr")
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
        values = self.values
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":  # quicker than indexing
            if values.flags.c_contiguous:
                return replace(self, values=values.take(rows, axis=0))
            if values.flags.f_contiguous and self.width <= FEW_COLUMNS:
                return replace(self, values=values.T.take(rows, axis=1).T)
        return replace(self, values=values[rows])

    def columns(self, wanted: Array | slice) -> Self:
        return replace(self, values=self.values[:, wanted])

    def toarray(self, dtype: DTypeLike = float) -> Array:
        return self.values.astype(dtype, copy=False)

    def tocsr(self) -> Csr:
        return sparse.csr_array(self.toarray())

    def moments(self, weights: Array | None = None) -> Moments:
        return Moments.of(self.values, weights)

    def _widened(self, sides: int = 1) -> Iterator[tuple[slice, Array]]:
        """The rows as doubles, a chunk at a time in one buffer, which the next overwrites.

        A chunk has no fewer rows than a product has `sides`, which BLAS packs anew for each.
        """
        values = self.values
        count = max(_WIDENED_ENTRIES // max(self.width, 1), sides, 1)
        buffer = np.empty_like(values[:count], float)
        for start in range(0, len(values), count):
            part = slice(start, start + count)
            chunk = buffer[: len(values) - start]
            chunk[...] = values[part]
            yield part, chunk

    def _times(self, w: Array) -> Array:
        if self.values.dtype == float:
            return self.values @ w
        scores = np.empty((len(self), *w.shape[1:]))
        for part, chunk in self._widened(*w.shape[1:]):
            np.matmul(chunk, w, out=scores[part])
        return scores

    def _transposed_times(self, r: Array) -> Array:
        if self.values.dtype == float:
            return (r.T @ self.values).T
        total = np.zeros((*r.shape[1:], self.width))
        for part, chunk in self._widened(*r.shape[1:]):
            total += r[part].T @ chunk
        return total.T

    def _squares(self, weights: Array) -> Array:
        if self.values.dtype == float:
            return column_squares(self.values, weights)
        total = np.zeros(self.width)
        for part, chunk in self._widened():
            total += weights[part] @ np.square(chunk, out=chunk)
        return total

    def _plus_outer(self, along: Array, offsets: Array) -> Design:
        """Where few columns move, only those are copied, and stand in for the stored ones."""
        moved = np.flatnonzero(offsets)
        small = self.values.dtype == float and self.entries <= _CHUNK_ENTRIES
        if small or 2 * len(moved) > self.width:
            return replace(self, values=self.values + np.outer(along, offsets))
        copies = np.add(self.values[:, moved], np.outer(along, offsets[moved]), order="F")
        order = np.arange(self.width)
        order[moved] = self.width + np.arange(len(moved))
        parts = self.with_intercept(False), DenseDesign(copies)
        return SideBySide(parts, order, intercept=self.intercept)


@dataclass(frozen=True, eq=False)
class SparseDesign(Design):
    """X as a CSR matrix of doubles."""

    values: Csr

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def stored(self) -> tuple[Array, ...]:
        return self.values.data, self.values.indices, self.values.indptr

    def take(self, rows: Array | slice) -> Self:
        return replace(self, values=self.values[rows])

    def pieces(self) -> Iterator[tuple[slice, Design]]:
        """The whole, since SciPy would copy any part of it, at more than a product's cost."""
        yield slice(0, len(self)), self

    def toarray(self, dtype: DTypeLike = float) -> Array:
        return self.values.astype(dtype, copy=False).toarray()

    def tocsr(self) -> Csr:
        return self.values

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


@dataclass(frozen=True, eq=False)
class SideBySide(Design):
    """X's columns in several parts, such as one for each type. None of them has an intercept."""

    parts: tuple[Design, ...]
    order: Array  # where each of X's columns is among the parts', some of which may go unused

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.parts[0]), len(self.order)

    @property
    def stored(self) -> tuple[Array, ...]:
        return tuple(array for part in self.parts for array in part.stored)

    @property
    def entries(self) -> int:
        return sum(part.entries for part in self.parts)

    def _by_part(self, values: Array) -> Iterator[tuple[Design, Array]]:
        """Share out a row of `values` for each of X's columns. An unused column gets zeros."""
        spread = np.zeros((sum(part.width for part in self.parts), *values.shape[1:]), values.dtype)
        spread[self.order] = values
        for part in self.parts:
            yield part, spread[: part.width]
            spread = spread[part.width :]

    def take(self, rows: Array | slice) -> Self:
        return replace(self, parts=tuple(part.take(rows) for part in self.parts))

    def columns(self, wanted: Array | slice) -> Design:
        chosen = np.zeros(self.width, bool)
        chosen[wanted] = True
        parts = tuple(part.columns(np.flatnonzero(kept)) for part, kept in self._by_part(chosen))
        order = np.searchsorted(np.sort(self.order[chosen]), self.order[wanted])
        return SideBySide(parts, order, intercept=self.intercept)

    def toarray(self, dtype: DTypeLike = float) -> Array:
        blocks = [p.values if isinstance(p, DenseDesign) else p.toarray(dtype) for p in self.parts]
        whole = np.concatenate(blocks, axis=1, dtype=dtype)
        return whole.take(self.order, axis=1) if whole.flags.c_contiguous else whole.T[self.order].T

    def tocsr(self) -> Csr:
        return sparse.csr_array(self.toarray())

    def moments(self, weights: Array | None = None) -> Moments:
        whole = reduce(Moments.beside, (part.moments(weights) for part in self.parts))
        return whole.of_some(self.order)

    def _times(self, w: Array) -> Array:
        terms = (part._times(own) for part, own in self._by_part(w))
        return reduce(operator.iadd, terms)

    def _transposed_times(self, r: Array) -> Array:
        return np.concatenate([part._transposed_times(r) for part in self.parts])[self.order]

    def _squares(self, weights: Array) -> Array:
        return np.concatenate([part._squares(weights) for part in self.parts])[self.order]

    def _plus_outer(self, along: Array, offsets: Array) -> Self:
        pairs = self._by_part(offsets)
        parts = [part._plus_outer(along, moves) if moves.any() else part for part, moves in pairs]
        return replace(self, parts=tuple(parts))


@dataclass(frozen=True, eq=False)
class Divided(Design):
    """X is another design with each column divided by its unit. The right sides are, in fact."""

    plain: Design  # without the intercept
    units: Array

    @property
    def is_sparse(self) -> bool:
        return self.plain.is_sparse

    @property
    def shape(self) -> tuple[int, int]:
        return self.plain.shape

    @property
    def stored(self) -> tuple[Array, ...]:
        return self.plain.stored

    @property
    def entries(self) -> int:
        return self.plain.entries

    def take(self, rows: Array | slice) -> Self:
        return replace(self, plain=self.plain.take(rows))

    def columns(self, wanted: Array | slice) -> Self:
        return replace(self, plain=self.plain.columns(wanted), units=self.units[wanted])

    def pieces(self) -> Iterator[tuple[slice, Design]]:
        return ((part, replace(self, plain=piece)) for part, piece in self.plain.pieces())

    def toarray(self, dtype: DTypeLike = float) -> Array:
        X = np.empty(self.shape, dtype)
        for part, piece in self.plain.pieces():  # in doubles: undivided, singles might overflow
            np.divide(piece.toarray(), self.units, out=X[part])
        return X

    def tocsr(self) -> Csr:
        X = self.plain.tocsr()
        return sparse.csr_array((X.data / self.units[X.indices], X.indices, X.indptr), X.shape)

    def moments(self, weights: Array | None = None) -> Moments:
        plain = self.plain.moments(weights)
        return replace(plain, mean=plain.mean / self.units, squares=plain.squares / self.units**2)

    def _times(self, w: Array) -> Array:
        return self.plain._times((w.T / self.units).T)

    def _transposed_times(self, r: Array) -> Array:
        return (self.plain._transposed_times(r).T / self.units).T

    def _squares(self, weights: Array) -> Array:
        return self.plain._squares(weights) / self.units**2

    def _centrable(self) -> Array:
        return self.plain.with_intercept(self.intercept)._centrable()

    def _plus_outer(self, along: Array, offsets: Array) -> Self:
        return replace(self, plain=self.plain._plus_outer(along, offsets * self.units))

    def _undivided(self, T: Coordinates | None) -> tuple[Design, Coordinates]:
        """The plain design, and coordinates that give it the same product AT."""
        T = T or Coordinates.identity(self.size)
        units = np.append(self.units, np.ones(int(self.intercept)))
        plain = self.plain.with_intercept(self.intercept)
        return plain, replace(T, scale=T.scale / units, left=T.left / units)

    def gram(self, weights: Array, T: Coordinates | None, rows: Array | None = None) -> Array:
        plain, T = self._undivided(T)
        return plain.gram(weights, T, rows)

    def row_norms(self, T: Coordinates) -> Array:
        plain, T = self._undivided(T)
        return plain.row_norms(T)


def design_of(X: Matrix) -> Design:
    """The design that holds a NumPy or a SciPy matrix. Only a sparse one is widened to doubles."""
    if isinstance(X, np.ndarray):
        return DenseDesign(X)
    return SparseDesign(sparse.csr_array(X, dtype=float))
