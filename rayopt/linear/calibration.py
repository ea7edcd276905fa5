"""An SVM's probabilities, as scikit-learn's CalibratedClassifierCV(ensemble=False) has them.

The SVM is fitted again without each fold in turn, and scores the fold's rows. Sigmoids are fitted
to those scores, which stay with their agents, and then serve the SVM of all the rows.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from rayopt.errors import InputError, listing
from rayopt.linear.metrics import Reliability
from rayopt.linear.sigmoids import PlattLoss, Scored, fit_sigmoids, platt_targets
from rayopt.linear.solvers import fit_quietly
from rayopt.linear.stored import sigmoid_probabilities
from rayopt.linear.training import Contest, Prepared, Training
from rayopt.linear.validation import Draw
from rayopt.methods.base import Outcome
from rayopt.numerics.arrays import Array
from rayopt.numerics.moments import Moments
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Doing, Warned

_LOTS_PER_FOLD = 16  # with five folds, two rows of a class then share a lot once in 80 times
_TOL = 1e-3  # a fold's gap; a tighter one changes the log loss far less than other folds would
_NARROW = 0.1  # of the margin: scores with a lesser deviation have a w that is all but zero
_NARROW_TOL = 1e-4  # a fold's gap for such scores: at the usual one, w might stay exactly zero
_NEVER = -1  # the fold of a row that is never held out


class Calibration(NamedTuple):
    sigmoids: Array  # a slope and an intercept for each model
    figures: dict[str, object]  # for the summary, of the held-out rows


def _quoted(training: Training[object], marked: Array) -> str:
    """List the marked classes. Of two, a single mark is the positive one's."""
    names = training.classes[-len(marked) :]
    return listing(f'"{names[k]}"' for k in np.flatnonzero(marked).tolist())


def stratified_folds(
    training: Training[object], count: int, seed: int
) -> Rounds[tuple[list[Array], Array]]:
    """Return each agent's rows' folds, which share every class about evenly, and the lone classes.

    The rows are drawn into many small lots by their positions, and each class deals its lots out to
    the folds. That takes only counts, and is the same however the rows lie among the agents. A
    lone class has only one lot, without which it could not be learnt, so that is never held out.
    """
    draw = Draw(count * _LOTS_PER_FOLD, seed, training.contents.layout.rows)
    classes = len(training.classes)
    cells = [rows.y.astype(np.intp) * draw.folds + draw.of(rows) for rows in training.rows]
    by_agent = [np.bincount(each, minlength=classes * draw.folds) for each in cells]
    sizes = (yield from training.team.sum(np.array(by_agent))).reshape(classes, draw.folds)
    middles = (sizes.cumsum(axis=1) - sizes / 2) / sizes.sum(axis=1, keepdims=True)
    # Each class starts at another fold, so that the rare ones do not all meet in the same.
    dealt = (((middles * count).astype(int) + np.arange(classes)[:, None]) % count).astype(np.int8)
    lone = np.count_nonzero(sizes, axis=1) == 1
    if lone.all():
        raise InputError(
            "Probabilities are fitted to held-out rows, and no class has any to spare. Give more "
            "rows, or leave out --probability."
        )
    if lone.any():
        text = (
            f"The rows of {_quoted(training, lone)} are too few to hold any out, so the "
            "probabilities know only that they are rare."
        )
        training.team.announce(Warned(text))
    dealt[lone] = _NEVER
    return [dealt.ravel()[each] for each in cells], lone


def _scores(training: Training[object], outcomes: Sequence[Outcome]) -> list[Array]:
    return in_threads(lambda rows: training.scores(rows, outcomes), training.rows)


def _moments(team: Team, scores: Sequence[Array], weights: Sequence[Array]) -> Rounds[Moments]:
    return team.merge(list(map(Moments.of, scores, weights)), operator.add, Moments.usable)


def _deviations(moments: Moments) -> Array:
    return np.sqrt(moments.squares / moments.weight)


def _alignment(fold: Moments, whole: Moments) -> tuple[Array, Array]:
    """Return the factors and shifts that give a fold's narrow scores the whole fit's moments.

    Where a class is rare, the hinge's optimum is often w = 0 and b = −1. What the solver leaves of
    w still ranks the rows, but its size differs from fit to fit. Other scores stay as they are.
    """
    given, wanted = _deviations(fold), _deviations(whole)
    narrow = np.minimum(given, wanted) < _NARROW
    factors = np.divide(wanted, given, out=np.ones_like(given), where=narrow & (given > 0))
    return factors, np.where(narrow, whole.mean - factors * fold.mean, 0.0)


def _for_folds(
    training: Training[object], outcomes: Sequence[Outcome], own: Sequence[Array]
) -> Rounds[tuple[Training[object], dict[Contest, Array]]]:
    """Return the fit with the folds' goal, and the points from which their fits start.

    The SVM of all the rows is a near start, but it has seen the fold. A fit forgets that only if
    its gap is small beside what the slopes gain. Otherwise, it starts from zero.
    """
    moments = yield from _moments(training.team, own, [rows.all_weights for rows in training.rows])
    method = training.method
    if method.goal.tol > _TOL or (_deviations(moments) < _NARROW).any():
        return replace(training, method=method.roughly(max(method.goal.tol, _NARROW_TOL))), {}
    starts = dict(zip(training.contests, (outcome.x for outcome in outcomes), strict=True))
    return replace(training, method=method.roughly(_TOL)), starts


def _held_out_scores(
    training: Training[object],
    outcomes: Sequence[Outcome],
    own: Sequence[Array],
    folds: Sequence[Array],
    count: int,
) -> Rounds[list[Array] | None]:
    """Score each row by the SVM of the other folds. Return None if the run is interrupted."""
    team = training.team
    rough, starts = yield from _for_folds(training, outcomes, own)
    sizes = [np.bincount(fold[fold != _NEVER], minlength=count) for fold in folds]
    filled = np.flatnonzero((yield from team.sum(np.array(sizes))))
    held_out, unfinished = [np.zeros_like(scores) for scores in own], 0
    for k in filled:
        if team.wants_stop:
            return None
        team.announce(Doing(f"Probabilities: training without fold {k + 1} of {count}"))
        rest = [rows.reweighted(fold != k) for rows, fold in zip(rough.rows, folds, strict=True)]
        fitted = yield from fit_quietly(replace(rough, held=rest), starts)
        unfinished += any(outcome.status != "converged" for outcome in fitted)
        scores, weights = _scores(training, fitted), [rows.all_weights for rows in rest]
        factors, shifts = _alignment(
            (yield from _moments(team, scores, weights)), (yield from _moments(team, own, weights))
        )
        for kept, found, fold in zip(held_out, scores, folds, strict=True):
            kept[fold == k] = found[fold == k] * factors + shifts
    if unfinished:
        text = (
            f"The fit did not converge for {unfinished} of the {len(filled)} folds, so the "
            "probabilities may be off. Lower C, scale the columns, or use newton or tree-newton."
        )
        team.announce(Warned(text))
    return held_out


def _scored(prepared: Prepared, scores: Sequence[Array], folds: Sequence[Array]) -> list[Scored]:
    """Join scores to the rows that are held out, with the user's weights in place of prices."""
    training = prepared.training
    chosen = cast(float, prepared.cv["chosen"]) if prepared.cv else 1.0
    prices = chosen * np.array(training.class_prices)
    agents = []
    for rows, found, fold in zip(training.rows, scores, folds, strict=True):
        kept = fold != _NEVER if _NEVER in fold else slice(None)
        agents.append(Scored(found[kept], rows.y[kept], (rows.all_weights / prices[rows.y])[kept]))
    return agents


def _sigmoids(
    training: Training[object], held_out: Sequence[Scored], own: Sequence[Scored], lone: Array
) -> Rounds[Array]:
    """Fit the sigmoids, and flatten any that does worse than no slope on the SVM's `own` scores.

    The rows that the SVM was fitted to are its easiest. A sigmoid that fails on those has been
    fitted to noise, and so has one that falls.
    """
    team = training.team
    members = np.equal.outer(np.arange(len(training.classes)), np.array(training.scored_classes))
    targets, flat = yield from platt_targets(team, held_out, members)
    sigmoids = yield from fit_sigmoids(PlattLoss(team, held_out, targets), flat)
    on_own, uncentred = PlattLoss(team, own, targets), np.zeros(len(flat))
    sloped, _, _ = yield from on_own.at(sigmoids, uncentred)
    level, _, _ = yield from on_own.at(flat, uncentred)
    useless = ~(sloped < level) | (sigmoids[:, 0] <= 0)
    unexpected = useless & ~(lone @ members) & (np.count_nonzero(~lone) > 1)
    if unexpected.any():
        text = (
            f"Held-out scores do not tell {_quoted(training, unexpected)} from the rest, "
            "so the probability is only the share of the rows. Try --class-weight balanced, "
            "--loss squared-hinge, or other columns."
        )
        team.announce(Warned(text))
    return np.where(useless[:, None], flat, sigmoids)


def calibrate(
    prepared: Prepared, outcomes: Sequence[Outcome], count: int, seed: int
) -> Rounds[Calibration | None]:
    """Fit a solved SVM's sigmoids on `count` folds. Return None if the run is interrupted."""
    training = prepared.training
    folds, lone = yield from stratified_folds(training, count, seed)
    own = _scores(training, outcomes)
    scores = yield from _held_out_scores(training, outcomes, own, folds, count)
    if scores is None:
        return None
    held_out = _scored(prepared, scores, folds)
    sigmoids = yield from _sigmoids(training, held_out, _scored(prepared, own, folds), lone)

    def reliability(rows: Scored) -> Reliability:
        probabilities = sigmoid_probabilities(sigmoids, rows.scores)
        return Reliability.of(probabilities, rows.classes, rows.weights)

    figures = yield from training.team.merge(
        in_threads(reliability, held_out), operator.add, Reliability.figures
    )
    return Calibration(sigmoids, {"folds": count} | figures)
