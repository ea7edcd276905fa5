"""One factor for each fold of a cross-validation, so that a whole path needs no further pass."""

from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import add
from typing import Any

import numpy as np

from rayopt.arrays import Array, Matrix, dense, is_sparse
from rayopt.errors import InputError
from rayopt.linalg.coded import Coded
from rayopt.linalg.factor import Factor

_BLOCK_ENTRIES = 1 << 21  # made dense at a time
_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


@lru_cache(4)
def _odd_numbers(count: int) -> Array:
    return np.random.default_rng(0).integers(0, 2**63, count, np.uint64) * 2 + 1


def _mixed_rows(X: Matrix) -> Array:
    """For each row, the sum of its numbers' bits, each column's times an odd number of its own."""
    if isinstance(X, Coded):
        X = X.tocsr()
    odd = _odd_numbers(X.shape[1])
    bits = np.asarray(X.data if is_sparse(X) else X, float).view(np.uint64)
    if is_sparse(X):
        return np.diff(np.append(np.uint64(0), (bits * odd[X.indices]).cumsum())[X.indptr])
    return np.einsum("ij,j->i", bits, odd)


def folds_of(X: Matrix, y: Array, count: int) -> Array:
    """From the bits of the row itself, so neither its agent nor its place matters."""
    mixed = _mixed_rows(X) + _mixed_rows(y[:, None]) * _MIX
    mixed = (mixed ^ mixed >> 32) * _MIX
    return ((mixed >> 32) % count).astype(np.intp)


def too_few_rows(rows: int, folds: int) -> InputError:
    return InputError(
        f"{rows:,} rows, or so few different ones, cannot fill {folds} folds. Lower --folds, or "
        "give the penalty as a number."
    )


def curve(penalty: str, values: Array, sums: Array, weights: Array) -> dict[str, Any]:
    """The summary's `cv`, from each fold's weight and its summed losses at each value."""
    scores = sums.sum(axis=0) / weights.sum()
    deviations = np.std(sums / weights[:, None], axis=0, ddof=1)
    return {
        "penalty": penalty,
        "chosen": float(values[np.argmin(scores)]),
        "folds": len(weights),
        "values": values.tolist(),
        "scores": scores.tolist(),
        "standard_errors": (deviations / np.sqrt(len(weights))).tolist(),
    }


@dataclass(frozen=True)
class Folds:
    factors: tuple[Factor, ...]

    def __add__(self, other: "Folds") -> "Folds":
        return Folds(tuple(map(add, self.factors, other.factors)))

    def zeroed(self, columns: Array) -> "Folds":
        """With these columns of X taken as zero."""
        if not len(columns):
            return self
        kept = np.ones(len(self.factors[0].shift))
        kept[columns] = 0.0
        return Folds(
            tuple(
                replace(own, R=own.R * np.append(1.0, kept), shift=own.shift * kept)
                for own in self.factors
            )
        )

    def without(self, fold: int | None) -> Factor:
        return reduce(add, (own for k, own in enumerate(self.factors) if k != fold))


class FoldedQR:
    def __init__(self, width: int, count: int) -> None:
        self.folds = Folds((Factor.empty(width),) * count)

    def add(self, X: Matrix, y: Array, weights: Array | None) -> None:
        count = len(self.folds.factors)
        if count == 1:
            self.folds += Folds((Factor.of(X, y, weights),))
            return
        size = max(_BLOCK_ENTRIES // X.shape[1], 4 * count * X.shape[1])
        room = np.empty((min(size, len(y)), X.shape[1]))
        for start in range(0, len(y), size):
            part = slice(start, start + size)
            block, target = dense(X[part]).astype(float, copy=False), y[part]
            fold, factors = folds_of(block, target, count), []
            for k in range(count):
                rows = np.flatnonzero(fold == k)
                own = _rows_into(room[: len(rows)], block, rows)
                w = None if weights is None else weights[part][rows]
                factors.append(Factor.of(own, target[rows], w))
            self.folds += Folds(tuple(factors))


def _rows_into(room: Array, X: Array, rows: Array) -> Array:
    """X[rows], without fresh memory where that is quicker."""
    return X.take(rows, 0, room, "clip") if X.flags.c_contiguous else X[rows]
