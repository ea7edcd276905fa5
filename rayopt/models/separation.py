"""Telling when a likelihood has no maximum: some columns predict some rows perfectly.

The solver then runs along that direction until its curvature is lost in rounding, and may well stop
there. So scores are extreme, and a direction that had curvature at the start has none at the end.
"""

import operator
from functools import partial
from typing import Any

import numpy as np

from rayopt.arrays import DENSE_LIMIT, Array
from rayopt.errors import listing
from rayopt.linalg.design import Rows
from rayopt.methods.base import Outcome
from rayopt.models.stored import StoredModel
from rayopt.models.training import Training
from rayopt.rounds import Rounds
from rayopt.threads import in_threads

_EXTREME = 18.0  # a score that predicts a probability or a rate of 1e-8
_FADED = 1e-7  # of a direction's curvature at the start
_CURVED = 1e-8  # of the greatest curvature: far enough above rounding for `_FADED` of it to show
_NAMED = 0.2  # of the largest entry of a faded direction


def _faded(size: int, hessians: Array) -> Array:
    """For each column, its largest part in the directions that have lost their curvature."""
    before, after = np.nan_to_num(hessians, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(before)
    curved = values > _CURVED * values[-1]
    whitening = vectors[:, curved] / np.sqrt(values[curved])
    shares, directions = np.linalg.eigh(whitening.T @ after @ whitening)
    parts = np.abs(whitening @ directions[:, shares < _FADED]).max(axis=1, initial=0)
    return parts.reshape(-1, size).max(axis=0)  # over a multinomial's classes


def separated(training: Training, model: StoredModel, outcome: Outcome) -> Rounds[str | None]:
    """The explanation, if the data is separated."""
    team, loss, moments = training.team, training.loss, training.contents.moments
    penalised = training.penalty.shrinks or training.penalty.bounds is not None
    if not loss.separable or penalised or len(outcome.x) > DENSE_LIMIT or moments is None:
        return None
    if outcome.status == "interrupted" or not np.isfinite(outcome.x).all():
        return None

    def furthest(rows: Rows) -> float:
        scores = model.scores(rows.X)
        return float((np.abs(scores) if loss.classifies else -scores).max(initial=0))

    reach = in_threads(furthest, training.rows)
    if not (yield from team.max(np.array(reach))) > _EXTREME / max(len(model.weights) - 1, 1):
        return None
    if not training.method.merges and outcome.status != "converged":
        return None  # its own message stands, and no matrix need be shared
    T = training.coordinates(moments, 0.0, scaled=True)

    def hessians(cost: Any) -> Array:
        return np.array([cost.standardised_hessian(x, T) for x in (0 * outcome.x, outcome.x)])

    own = in_threads(hessians, training.costs(training.positives[0]))
    parts = yield from team.merge(own, operator.add, partial(_faded, training.size))
    slopes = parts[: training.width]
    if not parts.any():
        return None
    named = [model.columns[k] for k in np.argsort(-slopes) if slopes[k] >= _NAMED * slopes.max()]
    what = "the classes are perfectly separated" if loss.classifies else "only counts of zero occur"
    return (
        f"No coefficients are best: for some rows or all, {what} by {listing(named)}, so the "
        "likelihood rises for ever as those grow. Add --ridge 1, or drop or group those columns."
    )
