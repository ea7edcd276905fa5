"""The effects of several categories' levels on some columns, from sums by level.

Conjugate gradients solve the Schur complement's system, at first scaled by its diagonal alone.
That is the quickest on a well-connected graph, and their rate soon shows whether this is one. If it
is not, they go on with a preconditioner that is built from the graph.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from rayopt.numerics.arrays import EPS, Array, column_squares
from rayopt.numerics.laplacian import Operator, inverse_or_zero
from rayopt.numerics.schur import Pairs, Schur, between
from rayopt.numerics.threads import in_threads

# Demeaning ends once a column's means by level are this share of its norm; sums round at 1e-14.
_LEFT = 1e-12
_SUM_ROUNDING = EPS / 4  # of a sum, for each of its terms, if they are equal and so round alike
_STEPS_PER_LEVEL = 3  # exact arithmetic would need one at most, and rounding adds some
_LEAST_STEPS = 1000  # that are allowed, however few the levels
_PLAIN_STEPS = 50  # cost as much as building a preconditioner and solving with it
_RATE_STEPS = 3  # the last ones, from which the rate of convergence is judged
_SIDE_BY_SIDE = 16  # columns; NumPy is slow on blocks with fewer, and more would leave the cache
_SMALL_SYSTEM = 1 << 15  # entries, up to which Python's own time outweighs that


def _column_products(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def _least_ritz_value(lengths: list[float], turns: list[float]) -> float:
    """The least eigenvalue of the Lanczos matrix that conjugate gradients' coefficients give."""
    alpha, beta = np.array(lengths), np.array(turns)
    diagonal = 1 / alpha + np.append(0.0, beta / alpha[:-1])
    beside = np.sqrt(beta) / alpha[:-1]
    least = linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))[0]
    return max(float(least), EPS)


@dataclass(frozen=True)
class _Solution:
    """Of some columns."""

    x: Array
    least: float = 1.0  # the least eigenvalue of the preconditioned matrix that has shown
    slow: bool = False  # whether the iteration was given up


def _too_slow(excesses: list[float]) -> bool:
    """Whether `_PLAIN_STEPS` more would not do, given each step's residual over its goal."""
    if len(excesses) <= _RATE_STEPS:
        return False
    rate = min(excesses[-1] / excesses[-1 - _RATE_STEPS], 1.0) ** (1 / _RATE_STEPS)
    return excesses[-1] * rate**_PLAIN_STEPS > 1


def _conjugate_gradients(
    times: Operator,
    precondition: Operator,
    as_means: Array,
    right: Array,
    goals: Array,
    patient: bool,
) -> _Solution:
    """Solve for the columns side by side, until Σ as_means·residual² is at most each one's goal."""
    count = right.shape[1]
    solution, going, slow = np.zeros(right.shape), np.arange(count), False
    lengths: list[list[float]] = [[] for _ in range(count)]
    turns: list[list[float]] = [[] for _ in range(count)]
    excesses: list[float] = []
    x, residual, direction = solution.copy(), right.copy(), solution.copy()
    energy, curved = np.ones(count), np.ones(count, bool)
    for step in range(max(_STEPS_PER_LEVEL * len(right), _LEAST_STEPS)):
        means = _column_products(residual, as_means * residual)
        unsolved = (means > goals[going]) & curved
        if not unsolved.all():
            solution[:, going] = x
            going, energy, means = going[unsolved], energy[unsolved], means[unsolved]
            x, residual, direction = (
                np.ascontiguousarray(block[:, unsolved]) for block in (x, residual, direction)
            )
            if not len(going):
                break
        excesses.append(float((means / goals[going]).max()))
        if slow := not patient and _too_slow(excesses):
            break
        scaled = precondition(residual)
        before, energy = energy, _column_products(residual, scaled)
        turn = energy / before
        direction = scaled + turn * direction
        image = times(direction)
        curvature = _column_products(direction, image)
        curved = (curvature > 0) & (energy > 0)
        length = np.divide(energy, curvature, out=np.zeros(len(going)), where=curved)
        x += length * direction
        residual -= length * image
        for k in np.flatnonzero(curved):
            lengths[going[k]].append(length[k])
            if step:
                turns[going[k]].append(turn[k])
    solution[:, going] = x
    met = [_least_ritz_value(lengths[k], turns[k]) for k in range(count) if lengths[k]]
    return _Solution(solution, min([1.0, *met]), slow)


def _batches(schur: Schur, columns: int) -> list[slice]:
    """The columns that are solved side by side. They do not depend on the number of threads."""
    together = columns >= _SIDE_BY_SIDE or schur.entries <= _SMALL_SYSTEM
    size = _SIDE_BY_SIDE if together else 1
    return [slice(start, start + size) for start in range(0, columns, size)]


def _solve(schur: Schur, right: Array, rounding: Array, norms: Array) -> tuple[Array, Array]:
    """Solve, and estimate the errors in the matrix's norm. `right` may be off by `rounding`."""
    as_means = (schur.usable / schur.weights)[:, None]
    scaling = (schur.usable * inverse_or_zero(schur.diagonal))[:, None]
    goals = np.maximum((_LEFT * norms) ** 2, column_squares(rounding, as_means[:, 0]))
    batches = _batches(schur, len(norms))
    precondition: Operator = partial(np.multiply, scaling)

    def plainly(batch: slice) -> _Solution:
        columns = right[:, batch]
        return _conjugate_gradients(
            schur.times, precondition, as_means, columns, goals[batch], False
        )

    found = in_threads(plainly, batches)
    if any(solution.slow for solution in found):
        times, precondition = schur.for_many_steps()

        def further(batch: slice, start: _Solution) -> _Solution:
            left = right[:, batch] - times(start.x)
            more = _conjugate_gradients(times, precondition, as_means, left, goals[batch], True)
            return _Solution(start.x + more.x, more.least)

        found = in_threads(further, batches, found)
    least = min(solution.least for solution in found)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(right), 1))

    def squared_errors(batch: slice, solution: _Solution) -> Array:
        """From the true residual, which the iteration's own leaves behind near the end."""
        residual = right[:, batch] - schur.times(solution.x) + signs * rounding[:, batch]
        energy = _column_products(residual, precondition(residual))
        return np.maximum(energy / least, _column_products(residual, as_means * residual))

    errors = np.sqrt(np.concatenate(in_threads(squared_errors, batches, found)))
    return np.hstack([solution.x for solution in found]), errors


def demeaning(
    weights: Sequence[Array],
    sums: Sequence[Array],
    pairs: Pairs,
    norms: Array,
    terms: Sequence[Array],
) -> tuple[list[Array], Array]:
    """Each category's effects Γ on some columns; and for each column, about ‖D·(the error in Γ)‖.

    Each category gives its levels' `weights`, their `sums` DᵀW·columns, and how many `terms` were
    added one by one for those. `norms` are the columns'.
    """
    largest, *others = sorted(range(len(weights)), key=lambda k: -len(weights[k]))
    means = sums[largest] / weights[largest][:, None]
    squares = column_squares(means, (_SUM_ROUNDING * terms[largest]) ** 2 * weights[largest])
    effects = {largest: means}
    if others:
        schur = Schur(weights, pairs, largest, others)
        right = np.vstack([sums[k] - between(pairs, k, largest) @ means for k in others])
        rounding = np.vstack([_SUM_ROUNDING * terms[k][:, None] * sums[k] for k in others])
        of_means = [column_squares(sums[k], 1 / weights[k]) for k in (largest, *others)]
        sizes = np.maximum(norms, np.sqrt(np.max(of_means, axis=0)))
        rest, errors = _solve(schur, right, rounding, sizes)
        squares += errors**2
        for k, part in zip(others, schur.parts, strict=True):
            effects[k] = rest[part]
            table, divisors = between(pairs, largest, k), weights[largest][:, None]
            for batch in _batches(schur, len(norms)):  # so that no temporary is as large as `means`
                means[:, batch] -= table @ rest[part, batch] / divisors
    return [effects[k] for k in range(len(weights))], np.sqrt(squares)


def without_singletons(counts: Sequence[Array], pairs: Pairs) -> list[Array]:
    """Count each level's rows after dropping, repeatedly, those that are alone in some level.

    Correia, "Singletons, cluster-robust standard errors and fixed effects: a bad mix". A level
    keeps the sum of its rows' other levels, so when one row is left, the sum names that row's.
    """
    counts = [by_level.astype(np.int64) for by_level in counts]
    if all(by_level.min() > 1 for by_level in counts):
        return counts
    categories = range(len(counts))
    partners = {
        (a, b): between(pairs, a, b).astype(np.int64) @ np.arange(len(counts[b]))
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
