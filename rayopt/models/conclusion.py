"""What follows a solve: the model, how well it fits, and how sure its coefficients are."""

import math
import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rayopt.arrays import Array
from rayopt.costs.multinomial import Multinomial
from rayopt.losses.hinge import MarginLoss
from rayopt.losses.squared import Squared
from rayopt.methods.base import Outcome
from rayopt.models import inference, metrics
from rayopt.models.base import Binned, Fitted, NoOptimum
from rayopt.models.diagnostics import column_warnings
from rayopt.models.inference import Inference
from rayopt.models.labels import labels_of
from rayopt.models.options import ErrorKind
from rayopt.models.separation import separated
from rayopt.models.solvers import Ready
from rayopt.models.stored import INTERCEPT, StoredModel, chosen_classes
from rayopt.models.training import ColumnFacts, Training
from rayopt.rounds import Rounds
from rayopt.rounds.events import Warned
from rayopt.stopping.verdict import UNKNOWN
from rayopt.threads import in_threads

_PERFECT_FIT = 1e-20  # of a constant target's squares: a residual that is only rounding


def stored_model(training: Training, outcomes: list[Outcome]) -> StoredModel:
    contents = training.contents
    x = np.array([outcome.x for outcome in outcomes])
    if training.joint_classes:
        x = Multinomial.by_class(x[0], training.joint_classes, training.penalty.ridge)
    return StoredModel(
        training.loss,
        contents.target,
        contents.columns,
        None,
        np.array([training.penalty.project(row[: training.width]) for row in x]),
        x[:, -1] if training.intercept else np.zeros(len(x)),
        contents.encoding,
        contents.libsvm_base,
    )


def _classification_figures(
    training: Training, model: StoredModel, outcomes: list[Outcome]
) -> Rounds[dict[str, Any]]:
    classes = model.classes or []
    own = [
        metrics.ClassCounts.of(rows.y, *chosen_classes(model.scores(rows.X)), len(classes))
        for rows in training.rows
    ]
    found = yield from training.team.merge(
        own, operator.add, partial(metrics.ClassCounts.figures, classes=classes)
    )
    warning = metrics.single_class_warning(found, classes)
    if warning and outcomes[0].status == "converged":
        training.team.announce(Warned(warning))
    figures: dict[str, Any] = {"classes": classes}
    if isinstance(training.loss, MarginLoss):
        figures["gap"] = max(outcome.accuracy for outcome in outcomes)
    accuracy = float(np.trace(found["confusion"]) / training.contents.rows)
    return figures | {"accuracy": accuracy, "metrics": found}


def regression_figures(
    training: Training, model: StoredModel, outcome: Outcome, facts: ColumnFacts
) -> Rounds[dict[str, Any]]:
    team, moments = training.team, facts.moments
    if isinstance(training.loss, Squared):
        paid = facts.exact.penalty if facts.exact else None
        paid = training.penalty.value(model.weights[0]) if paid is None else paid
        squares = max(2 * (outcome.value - paid), 0.0)
    else:
        own = []
        for X, y, weights in training.rows:
            errors = training.loss.inverse_link(model.scores(X)[:, 0]) - y
            own.append(errors @ (errors if weights is None else weights * errors))
        squares = float((yield from team.sum(np.array(own))))
    rows, ridge = training.contents.rows, training.penalty.ridge or bool(training.tuning)
    for text in column_warnings(
        model.columns, moments, facts.dependent, rows, training.intercept, ridge
    ):
        team.announce(Warned(text))
    total = moments.squares[-1]
    perfect = squares <= _PERFECT_FIT * moments.weight * moments.mean[-1] ** 2
    r2 = 1 - squares / total if total else perfect
    return {"r2": float(r2), "rmse": math.sqrt(squares / moments.weight)}


def _classical(training: Training, facts: ColumnFacts) -> Inference | str:
    """From what the exact solve already knows."""
    fit = facts.exact
    assert fit is not None
    freedom, slopes = fit.rows - fit.rank, fit.rank - training.intercept
    if freedom <= 0:
        return "no degree of freedom is left"
    errors = np.where(fit.unit_errors > 0, fit.unit_errors, np.nan)
    errors[fit.dependent] = np.nan
    errors[training.width :] *= np.nan if fit.intercept_moves else 1
    variance, moments = 2 * fit.value / freedom, fit.moments
    total = moments.squares[-1] + (
        0 if training.intercept else moments.weight * moments.mean[-1] ** 2
    )
    wald = (
        (float((total - 2 * fit.value) / slopes / variance), slopes)
        if slopes and variance
        else None
    )
    return Inference(errors * np.sqrt(variance), fit.rows, freedom, freedom, (), wald)


def _obstacle(training: Training, model: StoredModel, outcome: Outcome) -> str | None:
    lower, upper = training.penalty.limits(training.width)
    if training.penalty.ridge or training.tuning:
        return "a penalty biases the coefficients"
    if ((model.weights <= lower) | (model.weights >= upper)).any():
        return "a bound is active"
    if training.method.name != "newton":
        return f"they need a d×d matrix, which {training.method.name} promises not to share"
    if outcome.status != "converged":
        return "the fit has not converged"
    return "they are not computed past two classes" if len(model.weights) > 1 else None


def _inference(
    training: Training,
    model: StoredModel,
    outcome: Outcome,
    facts: ColumnFacts | None,
    kind: ErrorKind,
) -> Rounds[Inference | str]:
    obstacle = _obstacle(training, model, outcome)
    if obstacle:
        return obstacle
    exact = facts.exact if facts else None
    if facts and exact and kind.name == "classical":
        return _classical(training, facts)
    if training.size > inference.MOST_COLUMNS or (isinstance(training.loss, Squared) and not exact):
        return "there are too many columns for their matrix"
    moments = training.contents.moments
    assert moments is not None
    T = training.coordinates(moments, 0.0, scaled=True)
    rank = exact.rank if exact else None
    return (
        yield from inference.by_a_pass(training, outcome.x, T, kind.name, len(kind.columns), rank)
    )


def _report_bins(training: Training, model: StoredModel, facts: ColumnFacts, r2: float) -> None:
    """For the report's figures, so only for a run that is saved."""
    moments = facts.moments
    deviation = math.sqrt(moments.squares[-1] / moments.weight * min(max(r2, 0), 1))

    def sums(agent: int) -> Array:
        total = np.zeros((4, metrics.FIT_BINS))
        for X, y, _ in training.contents.again[agent]():
            predicted = training.loss.inverse_link(model.scores(X)[:, 0])
            total += metrics.fit_bins(predicted, y, moments.mean[-1], deviation)
        return total

    team = training.team
    team.report(Binned(team.ids, in_threads(sums, range(len(team)))))


def _with_errors(
    summary: dict[str, Any], found: Inference, model: StoredModel, x: Array, intercept: bool
) -> StoredModel:
    summary |= inference.figures(found, [*model.columns, INTERCEPT], x)
    own = summary["metrics"] | inference.overall_test(found)
    if isinstance(model.loss, Squared):
        own["adjusted_r2"] = 1 - (1 - summary["r2"]) * (found.rows - 1) / found.df_residual
    summary["metrics"] = own | ({"clusters": list(found.clusters)} if found.clusters else {})
    return replace(
        model, standard_errors=found.errors if intercept else np.append(found.errors, np.nan)
    )


def conclude(
    training: Training, prepared: Ready, names: list[str], kind: ErrorKind, outcomes: list[Outcome]
) -> Rounds[None]:
    team, contents, outcome = training.team, training.contents, outcomes[0]
    facts = prepared.facts() if prepared.facts else None
    model = replace(stored_model(training, outcomes), classes=labels_of(names) if names else None)
    if facts is not None:
        contents.moments = facts.of_columns
    explanation = yield from separated(training, model, outcome)
    if explanation:
        outcome = replace(outcome, status="diverged", message=explanation, accuracy=UNKNOWN)
        team.announce(NoOptimum(explanation))
    summary: dict[str, Any] = {"target": contents.target, "rows": contents.rows}
    coef: list[Any] = [dict(zip(model.columns, w, strict=True)) for w in model.weights.tolist()]
    summary |= {"coef": coef[0], "intercept": float(model.intercepts[0])}
    if len(names) > 2:
        summary["coef"] = dict(zip(names, coef, strict=True))
        summary["intercept"] = dict(zip(names, model.intercepts.tolist(), strict=True))
    if facts is None:
        summary |= yield from _classification_figures(training, model, [outcome, *outcomes[1:]])
    else:
        summary |= (yield from regression_figures(training, model, outcome, facts)) | {
            "metrics": {}
        }
        if team.durable and training.method.name == "newton" and outcome.status == "converged":
            _report_bins(training, model, facts, summary["r2"])
    summary |= {"errors": "none", "standard_errors": None, "p_values": None, "df_residual": None}
    summary["cv"] = facts.exact.cv if facts and facts.exact else None
    if training.loss.likelihood and kind.name != "none":
        found = yield from _inference(training, model, outcome, facts, kind)
        if isinstance(found, Inference):
            summary["errors"] = str(kind)
            model = _with_errors(summary, found, model, outcome.x, training.intercept)
        else:
            summary["no_errors"] = found
            if kind.asked:
                team.announce(Warned(f"There are no standard errors: {found}."))
    if contents.moments is not None:
        model = replace(
            model, deviations=np.sqrt(contents.moments.squares / contents.moments.weight)
        )
    if team.leads:
        team.report(Fitted(model, summary | contents.facts))
