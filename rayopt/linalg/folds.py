"""One factor for each fold of a cross-validation, so that a whole path needs no further pass."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from rayopt.arrays import Array, Matrix, dense
from rayopt.linalg.factor import Factor

_BLOCK_ENTRIES = 1 << 20  # made dense at a time
_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


def folds_of(X: Array, y: Array, count: int) -> Array:
    """From the bits of the row itself, so neither its agent nor its place matters."""
    bits = np.column_stack([X, y]).astype(np.float32, copy=False).view(np.uint32)
    odd = np.random.default_rng(0).integers(0, 2**63, bits.shape[1], np.uint64) * 2 + 1
    mixed = np.einsum("ij,j->i", bits, odd, dtype=np.uint64)
    mixed = (mixed ^ mixed >> 32) * _MIX
    return (mixed >> 32) % count


@dataclass(frozen=True)
class Folds:
    factors: tuple[Factor, ...]

    def __add__(self, other: "Folds") -> "Folds":
        return Folds(tuple(map(add, self.factors, other.factors)))

    def without(self, fold: int | None) -> Factor:
        return reduce(add, (own for k, own in enumerate(self.factors) if k != fold))


class FoldedQR:
    def __init__(self, width: int, count: int) -> None:
        self.folds = Folds((Factor.empty(width),) * count)

    def add(self, X: Matrix, y: Array, weights: Array | None) -> None:
        count = len(self.folds.factors)
        size = max(_BLOCK_ENTRIES // X.shape[1], 4 * count * X.shape[1])
        for start in range(0, len(y), size):
            part = slice(start, start + size)
            block, target = dense(X[part]), y[part]
            with np.errstate(over="ignore"):
                fold = folds_of(block, target, count) if count > 1 else np.zeros(len(target))
            own = (np.flatnonzero(fold == k) for k in range(count))
            self.folds += Folds(
                tuple(
                    Factor.of(
                        block[rows], target[rows], None if weights is None else weights[part][rows]
                    )
                    for rows in own
                )
            )
