"""Platt's sigmoids, which turn an SVM's scores into probabilities, fitted from sums over rows.

Each model's scores s get their own 1/(1 + exp(−slope·s − intercept)). All take Newton's steps side
by side, halved where the loss rises (Lin, Lin and Weng, "A note on Platt's probabilistic outputs
for support vector machines", 2007).
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from rayopt.numerics.arrays import Array
from rayopt.numerics.moments import Moments
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team

_PIECE = 1 << 15  # scores that are handled at a time, so that temporaries stay in the cache
_SOLVED = 1e-10  # of the loss: a step that would gain less is the last
_MOST_ROUNDS = 100  # Lin, Lin and Weng's limit; a million separated rows take about 20


class Scored(NamedTuple):
    """One agent's rows."""

    scores: Array  # a column for each model
    classes: Array
    weights: Array


@dataclass(frozen=True)
class PlattLoss:
    """The log loss of each model's sigmoid, against targets that stop short of 0 and 1."""

    team: Team
    agents: Sequence[Scored]
    targets: Array  # by class and model

    def _sums(self, sigmoids: Array, centres: Array, rows: Scored) -> Array:
        total = np.zeros((6, len(sigmoids)))
        size = max(_PIECE // len(sigmoids), 1)
        for start in range(0, len(rows.weights), size):
            scores, classes, weights = (part[start : start + size] for part in rows)
            s, targets = scores - centres, self.targets[classes]
            logits = s * sigmoids[:, 0] + sigmoids[:, 1]
            odds = np.exp(-abs(logits))
            values = np.log1p(odds) + logits.clip(min=0) - targets * logits
            errors = np.where(logits > 0, 1, odds) / (1 + odds) - targets
            curvatures = odds / (1 + odds) ** 2
            terms = values, errors * s, errors, curvatures * s * s, curvatures * s, curvatures
            total += [weights @ term for term in terms]
        return total

    def at(self, sigmoids: Array, centres: Array) -> Rounds[tuple[Array, Array, Array]]:
        """Return each model's loss, gradient and Hessian, for sigmoids of scores − centres."""
        sums = in_threads(lambda rows: self._sums(sigmoids, centres, rows), self.agents)
        total = (yield from self.team.sum(np.array(sums))).T
        return total[:, 0], total[:, 1:3], total[:, [[3, 4], [4, 5]]]


def _count(weights: Array, squares: Array) -> Array:
    """How many rows some weights stand for: their sum, or if that is less, Kish's effective size.

    Weights thus count as repeats, and yet weights that sum to 1 do not count as one row.
    """
    effective = np.divide(weights**2, squares, out=np.zeros_like(weights), where=squares > 0)
    return np.maximum(weights, effective)


def platt_targets(
    team: Team, agents: Sequence[Scored], members: Array
) -> Rounds[tuple[Array, Array]]:
    """Return Platt's targets by class and model, and the best sigmoids that have no slope.

    `members` marks each model's positive class.
    """
    sums = [
        [np.bincount(rows.classes, rows.weights**power, len(members)) for power in (1, 2)]
        for rows in agents
    ]
    totals = yield from team.sum(np.array(sums))
    positives, negatives = _count(*totals @ members), _count(*totals @ ~members)
    targets = np.where(members, (positives + 1) / (positives + 2), 1 / (negatives + 2))
    logits = scipy.special.logit(totals[0] @ targets / totals[0].sum())
    return targets, np.column_stack([np.zeros_like(logits), logits])


def fit_sigmoids(loss: PlattLoss, flat: Array) -> Rounds[Array]:
    """Return a slope and an intercept for each model, starting from the `flat` sigmoids."""
    by_agent = [Moments.of(rows.scores, rows.weights) for rows in loss.agents]
    moments = yield from loss.team.merge(by_agent, operator.add, Moments.usable)
    # In standardised scores. Those that are constant get no step, and so keep a slope of 0.
    inverse = np.divide(
        moments.weight, moments.squares, out=np.zeros(len(flat)), where=moments.squares > 0
    )
    scale = np.column_stack([np.sqrt(inverse), np.ones(len(flat))])
    best, least = flat.copy(), np.full(len(flat), np.inf)
    steps, solved = np.zeros_like(flat), np.zeros(len(flat), bool)
    for _ in range(_MOST_ROUNDS):
        values, gradients, hessians = yield from loss.at(best + steps, moments.mean)
        better = ~solved & (values <= least)
        best[better] += steps[better]
        least[better] = values[better]
        inverses = np.linalg.pinv(hessians * scale[:, :, None] * scale[:, None, :])
        newton = -scale * np.einsum("kij,kj->ki", inverses, scale * gradients)
        steps[better] = newton[better]
        steps[~better & ~solved] /= 2
        solved |= better & (-(gradients * newton).sum(axis=1) <= _SOLVED * least)
        if solved.all():
            break
    slopes, intercepts = (best + solved[:, None] * steps).T
    return np.column_stack([slopes, intercepts - slopes * moments.mean])
