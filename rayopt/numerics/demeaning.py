"""The effects of several categories' levels on some columns, from sums by level."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from rayopt.numerics.arrays import EPS, Array, Csr

Pairs: TypeAlias = Mapping[tuple[int, int], Csr]  # for each two categories a < b, a CSR table

# Demeaning ends once a column's means by level are this share of its norm; sums round at 1e-14.
_LEFT = 1e-12
_ELIMINATED = 1e-12  # of a level's weight: with less left, the largest category explains the level
_STEPS_PER_LEVEL = 3  # a chain of levels takes as many steps as it is long, and rounding adds some
_LEAST_STEPS = 1000  # that are allowed, however few the levels


def _between(pairs: Pairs, a: int, b: int) -> Csr:
    return pairs[a, b] if a < b else pairs[b, a].T


def _column_products(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _least_ritz_value(lengths: list[float], turns: list[float]) -> float:
    """The least eigenvalue of the Lanczos matrix that conjugate gradients' coefficients give."""
    alpha, beta = np.array(lengths), np.array(turns[:-1])
    diagonal = 1 / alpha + np.append(0.0, beta / alpha[:-1])
    beside = np.sqrt(beta) / alpha[:-1]
    least = linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))[0]
    return max(float(least), EPS)


class _Schur:
    """G − CᵀW⁻¹C, for the other categories' block G and their pairs C with the eliminated one."""

    def __init__(self, within: Csr, across: Csr, weights: Array) -> None:
        self.weights = within.diagonal()
        # A level with a single partner, such as a worker who never moves, only lowers a diagonal.
        alone = np.diff(across.indptr) == 1
        scaled = sparse.csr_array(across / np.sqrt(weights)[:, None])
        self._linking = scaled[~alone]
        self._within = sparse.csr_array(
            within - sparse.diags_array((scaled[alone] ** 2).sum(axis=0))
        )
        diagonal = self._within.diagonal() - (self._linking**2).sum(axis=0)
        usable = diagonal > _ELIMINATED * self.weights
        self.inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=usable)[:, None]

    def __matmul__(self, block: Array) -> Array:
        return self._within @ block - self._linking.T @ (self._linking @ block)

    def solve(self, right: Array, norms: Array) -> tuple[Array, Array]:
        """Solve for all the columns side by side, and estimate the errors in this matrix's norm."""
        count = right.shape[1]
        solution, left = np.zeros(right.shape), np.zeros(count)
        as_means = (self.inverse > 0) / self.weights[:, None]
        lengths: list[list[float]] = [[] for _ in range(count)]
        turns: list[list[float]] = [[] for _ in range(count)]
        going = np.arange(count)
        x, residual = solution.copy(), right.copy()
        direction = self.inverse * residual
        energy = _column_products(residual, direction)
        for _ in range(max(_STEPS_PER_LEVEL * len(right), _LEAST_STEPS)):
            image = self @ direction
            curvature = _column_products(direction, image)
            means = _column_products(residual, as_means * residual)
            unsolved = (means > (_LEFT * norms[going]) ** 2) & (curvature > 0)
            if not unsolved.all():
                solution[:, going], left[going] = x, energy
                going, energy, curvature = going[unsolved], energy[unsolved], curvature[unsolved]
                x, residual, direction, image = (
                    np.ascontiguousarray(block[:, unsolved])
                    for block in (x, residual, direction, image)
                )
                if not len(going):
                    break
            length = energy / curvature
            x += length * direction
            residual -= length * image
            scaled = self.inverse * residual
            before, energy = energy, _column_products(residual, scaled)
            direction = scaled + energy / before * direction
            for k, column in enumerate(going):
                lengths[column].append(length[k])
                turns[column].append(energy[k] / before[k])
        solution[:, going], left[going] = x, energy
        met = [_least_ritz_value(lengths[k], turns[k]) for k in range(count) if lengths[k]]
        return solution, np.sqrt(left / min(met, default=1.0))


def demeaning(
    weights: Sequence[Array], sums: Sequence[Array], pairs: Pairs, norms: Array
) -> tuple[list[Array], Array]:
    """Each category's effects Γ on some columns; and for each column, about ‖D·(the error in Γ)‖.

    Each category gives its levels' `weights` and `sums`, DᵀW·columns. `norms` are the columns'.
    """
    largest = int(np.argmax(list(map(len, weights))))
    others = [k for k in range(len(weights)) if k != largest]
    means = sums[largest] / weights[largest][:, None]
    if not others:
        return [means], np.zeros(len(norms))
    across = sparse.hstack([_between(pairs, largest, k) for k in others], "csr")
    blocks = [
        [sparse.diags_array(weights[a]) if a == b else _between(pairs, a, b) for b in others]
        for a in others
    ]
    schur = _Schur(sparse.block_array(blocks, format="csr"), across, weights[largest])
    rest, left_in = schur.solve(np.vstack([sums[k] for k in others]) - across.T @ means, norms)
    effects = np.split(rest, np.cumsum([len(weights[k]) for k in others])[:-1])
    effects.insert(largest, means - across @ rest / weights[largest][:, None])
    return effects, left_in


def without_singletons(counts: Sequence[Array], pairs: Pairs) -> list[Array]:
    """Count each level's rows after dropping, repeatedly, those that are alone in some level.

    Correia, "Singletons, cluster-robust standard errors and fixed effects: a bad mix". A level
    keeps the sum of its rows' other levels, so when one row is left, the sum names that row's.
    """
    counts = [by_level.astype(np.int64) for by_level in counts]
    categories = range(len(counts))
    partners = {
        (a, b): _between(pairs, a, b).astype(np.int64) @ np.arange(len(counts[b]))
        for a in categories
        for b in categories
        if a != b
    }
    suspects = [[np.flatnonzero(by_level == 1)] for by_level in counts]
    while any(suspects):
        a = next(k for k in categories if suspects[k])
        levels, suspects[a] = np.unique(np.concatenate(suspects[a])), []
        levels = levels[counts[a][levels] == 1]
        rows = [levels if b == a else partners[a, b][levels] for b in categories]
        for b, c in partners:
            np.subtract.at(partners[b, c], rows[b], rows[c])
        for b in categories:
            np.subtract.at(counts[b], rows[b], 1)
            if b != a and len(levels):
                suspects[b].append(rows[b])
    return counts
