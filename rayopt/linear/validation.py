"""Cross-validation: the folds, the path of penalties, and the choice along it.

Every fit takes its folds from `Draw`, its values from `Path` and its choice from that path's curve.
Only the held-out losses come in two ways. Least squares has them from one factor for each fold
(`least_squares/penalised.py`). Any other fit is repeated for each value and fold, from the
strongest penalty down, each fit starting from the last.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from rayopt.errors import InputError, listing
from rayopt.linear.penalty import Tuning
from rayopt.linear.rows import Rows
from rayopt.linear.solvers import fit_quietly, prepare_iteration
from rayopt.linear.stored import chosen_classes
from rayopt.linear.training import Contest, Prepared, Training
from rayopt.methods.base import Outcome
from rayopt.numerics.arrays import Array, hashes
from rayopt.runtime.rounds import Rounds
from rayopt.runtime.rounds.events import Doing, Noted, Warned

# Past this many rows the draw repeats. It is a prime, so it shares no period with a panel's.
_LONGEST_DRAW = 65_521
_LASSO_RANGE = 1.0, 1e-4  # of the least lasso that leaves every slope at zero, as in glmnet
_RIDGE_RANGE = 1e2, 1e-8  # of a column's mean curvature: from nearly no slope to nearly no penalty
# Where a value costs a fit for each fold, the paths are coarse: six and two values to a decade.
_REFITTED_LASSOS = 25
_REFITTED_RIDGES = 21
_TOL = 1e-3  # of such a fit: far finer than the folds agree
_PATIENCE = 3  # values that are worse than the best by a standard error, before a path ends
_SETTLED = 0.01  # of a standard error: a path also ends when as many values change it less


@dataclass(frozen=True)
class Draw:
    """A random division of a source's rows into even folds, by nothing but their positions."""

    folds: int
    seed: int
    rows: int

    @cached_property
    def _table(self) -> Array:
        places = np.arange(min(self.rows, _LONGEST_DRAW), dtype=np.uint64)
        start = hashes(np.array([(self.seed + 1) % 2**64], np.uint64))
        return np.argsort(hashes(start + places), kind="stable") % self.folds

    def of(self, rows: Rows) -> Array:
        """Each row's fold."""
        if rows.positions is None:  # there are no rows
            return np.zeros(len(rows), np.intp)
        return self._table[rows.positions % len(self._table)]


class Path:
    """The values that are tried for what is auto, and the held-out losses at those tried so far."""

    def __init__(
        self, tuning: Tuning, count: int, gradient: Array, curvatures: Array, weights: Array
    ) -> None:
        """Place `count` values by the loss's gradient and curvatures at slopes of zero.

        Both are in the penalty's units. `weights` are the folds'.
        """
        if not weights.all():
            raise InputError(
                f"The rows cannot fill {tuning.folds} folds. Lower --folds, or give the penalty as "
                "a number."
            )
        self.name = tuning.chosen
        self.weights = weights
        self.losses: list[Array] = []  # at each value, summed over each fold
        if self.name == "lasso":
            self.values = (np.abs(gradient).max(initial=0) or 1.0) * np.geomspace(
                *_LASSO_RANGE, count
            )
            return
        typical = curvatures[curvatures > 0].mean() if curvatures.any() else 1.0
        ridges = typical * np.geomspace(*_RIDGE_RANGE, count)
        self.values = 1 / ridges if self.name == "C" else ridges

    @property
    def _scores(self) -> Array:
        return np.sum(self.losses, axis=1) / self.weights.sum()

    @property
    def _errors(self) -> Array:
        return np.std(self.losses / self.weights, axis=1, ddof=1) / math.sqrt(len(self.weights))

    @property
    def chosen(self) -> float:
        return float(self.values[np.argmin(self._scores)])

    @property
    def has_ended(self) -> bool:
        """Whether weaker penalties are not worth their fits."""
        scores = self._scores
        if len(scores) <= _PATIENCE:
            return False
        best, last = int(np.argmin(scores)), scores[-_PATIENCE:]
        error = self._errors[best]
        # The strongest penalties may all fit alike, or nearly, before the others do better.
        settled = scores[0] - scores[best] > error and np.ptp(last) <= _SETTLED * error
        return bool(settled or (last > scores[best] + error).all())

    def summary(self, measure: str) -> dict[str, object]:
        return {
            "penalty": self.name,
            "chosen": self.chosen,
            "folds": len(self.weights),
            "values": self.values[: len(self.losses)].tolist(),
            "scores": self._scores.tolist(),
            "standard_errors": self._errors.tolist(),
            "measure": measure,
        }


def _groups(training: Training[object], rows: Rows) -> Array:
    """Each row's class; or for counts, whether it is above zero."""
    if training.classes:
        return rows.y
    return ((rows.y > 0) & training.loss.counts).astype(int)


def _drawn(training: Training[object], tuning: Tuning) -> Rounds[tuple[list[Array], Array]]:
    """Each agent's rows' folds, and each fold's weight.

    The other folds could not learn a class, or a count above zero, that lies wholly in one. Such
    rows are never held out, and have the fold −1.
    """
    count, draw = tuning.folds, Draw(tuning.folds, tuning.seed, training.contents.layout.rows)
    folds = [draw.of(rows) for rows in training.rows]
    groups = [_groups(training, rows) for rows in training.rows]
    size = max(len(training.classes), 2)
    sums = [
        np.bincount(fold * size + group, rows.weights, count * size)
        for rows, fold, group in zip(training.rows, folds, groups, strict=True)
    ]
    totals = (yield from training.team.sum(np.array(sums))).reshape(count, size)
    lone = np.count_nonzero(totals, axis=0) == 1
    if training.classes and lone.any():
        rare = listing(f'"{training.classes[k]}"' for k in np.flatnonzero(lone).tolist())
        text = f"Cross-validation never held out the rows of {rare}, which are too few to share."
        training.team.announce(Noted(text))
    folds = [np.where(lone[group], -1, fold) for fold, group in zip(folds, groups, strict=True)]
    return folds, totals[:, ~lone].sum(axis=1)


def _gradient_at_zero(training: Training[object]) -> Rounds[Array]:
    """The loss's gradient by each class's slopes. With an intercept, the columns count centred."""
    gradients = np.zeros((len(training.team), len(training.classes) or 1, training.width))
    means = training.intercept * training.columns.moments.mean
    for agent, rows in enumerate(training.rows):
        scores = np.zeros(len(rows)) if rows.offset is None else rows.offset
        for k, positive in enumerate(range(len(training.classes)) or [None]):
            y = training.target(rows, positive)
            shifted = scores
            if training.intercept and not training.classes:
                shifted = scores + training.loss.link(float(training.columns.target.mean[0]))
            slopes = rows.all_weights * training.loss.derivative(shifted, y)
            gradients[agent, k] = rows.X.adjoint(slopes) - slopes.sum() * means
    return (yield from training.team.sum(gradients))


def _penalised(
    training: Training[object], tuning: Tuning, units: Array, value: float, share: float = 1.0
) -> Training[object]:
    """The fit with `value` for what is auto. An SVM's C goes into its rows' prices."""
    if not training.loss.is_svm:
        return replace(training, penalty=tuning.penalty(units, value, share))
    C = (value if tuning.C == "auto" else 1.0) / share
    return replace(training, held=[rows.reweighted(C) for rows in training.rows])


def _held_out_loss(training: Training[object], rows: Rows, outcomes: list[Outcome]) -> float:
    scores = training.scores(rows, outcomes)
    if rows.offset is not None:
        scores += rows.offset[:, None]
    if training.loss.is_svm:
        losses = chosen_classes(scores)[0] != rows.y
    elif training.joint_classes:
        losses = -scipy.special.log_softmax(scores, axis=1)[np.arange(len(rows)), rows.y]
    else:
        losses = training.loss.held_out(scores[:, 0], training.target(rows, training.contests[0]))
    return float(losses @ rows.all_weights)


def _by_refitting(training: Training[object], tuning: Tuning, units: Array) -> Rounds[Path]:
    team, moments = training.team, training.columns.moments
    folds, weights = yield from _drawn(training, tuning)
    if tuning.lasso == "auto":
        count, gradient = _REFITTED_LASSOS, (yield from _gradient_at_zero(training)) / units
    else:
        count, gradient = _REFITTED_RIDGES, np.zeros(0)
    path = Path(tuning, count, gradient, moments.squares / units**2, weights)
    rough = replace(training, method=training.method.roughly(_TOL))
    starts: list[dict[Contest, Array]] = [{} for _ in weights]
    for value in path.values:
        team.announce(Doing(f"Cross-validating a {path.name} of {value:.3g}"))
        losses, converged = np.zeros((len(team), len(weights))), True
        for k, weight in enumerate(weights):
            pairs = list(zip(training.rows, folds, strict=True))
            rest = replace(rough, held=[rows.reweighted(fold != k) for rows, fold in pairs])
            fit = _penalised(rest, tuning, units, value, 1 - weight / moments.weight)
            outcomes = yield from fit_quietly(fit, starts[k])
            converged &= all(outcome.status == "converged" for outcome in outcomes)
            starts[k] = dict(zip(training.contests, (o.x for o in outcomes), strict=True))
            held_out = (rows.take(np.flatnonzero(fold == k)) for rows, fold in pairs)
            losses[:, k] = [_held_out_loss(fit, rows, outcomes) for rows in held_out]
        if path.losses and not converged:
            team.announce(
                Warned(
                    f"Cross-validation stopped at a {path.name} of {value:.3g}, where some fold "
                    "did not converge. It chose among the values before that."
                )
            )
            break
        path.losses.append((yield from team.sum(losses)))
        if path.has_ended:
            break
    return path


def _divided(training: Training[object], units: Array) -> Training[object]:
    """Divide the columns by the penalty's units, since the SVM's solvers know only ½‖w‖²."""
    moments = training.columns.moments
    moments = replace(moments, mean=moments.mean / units, squares=moments.squares / units**2)
    training.contents.statistics = replace(training.columns, moments=moments)
    method = training.method.in_units(np.append(units, np.ones(int(training.intercept))))
    held = [replace(rows, X=rows.X.divided(units)) for rows in training.rows]
    return replace(training, method=method, held=held)


def prepare_tuned(training: Training[object], tuning: Tuning) -> Rounds[Prepared]:
    """Settle the penalty as numbers, and set the fit up for a solver that iterates."""
    columns = yield from training.pool_columns()
    units, divisors = tuning.units(columns.moments), None
    if training.loss.is_svm and tuning.standardised:
        training, units, divisors = _divided(training, units), np.ones(len(units)), units
    value, cv = math.nan, None
    if tuning.folds > 1:
        yield from prepare_iteration(training)  # which refuses a target that the loss cannot take
        path = yield from _by_refitting(training, tuning, units)
        value, cv = path.chosen, path.summary(training.loss.held_out_measure)
    prepared = yield from prepare_iteration(_penalised(training, tuning, units, value))
    return replace(prepared, units=divisors, cv=cv)
