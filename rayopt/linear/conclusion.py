"""What follows a solve: the model, how well it fits, and how sure its coefficients are."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from rayopt.linear import inference, metrics
from rayopt.linear.calibration import calibrate
from rayopt.linear.columns import Columns
from rayopt.linear.inference import Inference
from rayopt.linear.labels import labels_of
from rayopt.linear.options import ErrorKind, ModelOptions
from rayopt.linear.rows import Rows
from rayopt.linear.separation import Separation, separated
from rayopt.linear.stored import StoredModel, chosen_classes
from rayopt.linear.training import Prepared, Training
from rayopt.losses.squared import Squared
from rayopt.methods.base import Outcome
from rayopt.methods.stopping.verdict import UNKNOWN
from rayopt.numerics.arrays import Array
from rayopt.numerics.moments import Moments
from rayopt.numerics.threads import in_threads
from rayopt.results.result import Amendment, Result
from rayopt.runtime.rounds import Rounds
from rayopt.runtime.rounds.events import Warned

_PERFECT_FIT = 1e-20  # of a constant target's squares: a residual that is only rounding
_SCORES_AT_ONCE = 1 << 18  # that an agent judges, so that its temporaries take a few megabytes


@dataclass(frozen=True)
class Fitted(Amendment):
    """What a fit adds to its run's result."""

    model: StoredModel
    summary: dict[str, Any]  # the fit's part of what --json prints
    units: Array | None = None  # by which the solver's unknowns are the model's multiplied
    bins: dict[str, list[float]] | None = None  # for the report's figures
    no_optimum: Outcome | None = None  # in the solver's place, if the data has none
    uncalibrated: bool = False  # whether an interrupt came between the SVM and its probabilities

    def amend(self, result: Result) -> None:
        result.model = self.model.as_dict()
        result.summary = self.summary
        result.effects = list(self.model.effects)
        result.covariance = self.model.covariance
        if self.bins is not None:
            result.tables["bins"] = self.bins
        if self.no_optimum is not None:
            result.status = self.no_optimum.status
            result.message = self.no_optimum.message
            result.accuracy = self.no_optimum.accuracy
            result.x = self.no_optimum.x
            result.optimum = None
        if self.uncalibrated:
            result.status = "interrupted"
            result.message = "Interrupted once the SVM was fitted, but before its probabilities."
        if self.units is not None:
            result.x = result.x / self.units
            result.states = result.states / self.units
            if result.optimum is not None:
                result.optimum = result.optimum / self.units
            if result.trajectory is not None:
                result.trajectory = result.trajectory / self.units[: result.trajectory.shape[2]]


def _solved(prepared: Prepared) -> Training[object]:
    """The fit with what a direct solve has found out about its columns and its penalty."""
    training = prepared.training
    if prepared.direct is None:
        return training
    fit = prepared.direct.fit
    training.contents.statistics = Columns.of(fit.moments, fit.dependent)
    return replace(training, penalty=fit.penalty or training.penalty)


def _held_model(training: Training[object], outcomes: list[Outcome]) -> StoredModel:
    """The model of the rows as they are held, which may be divided or have their effects out."""
    contents = training.contents
    return StoredModel(
        training.loss,
        contents.target,
        contents.columns,
        labels_of(training.classes, contents) if training.classes else None,
        *training.coefficients(outcomes),
        contents.encoding,
        contents.libsvm_base,
        paired=training.paired,
    )


def _users_model(prepared: Prepared, held: StoredModel) -> StoredModel:
    if mapped := prepared.training.contents.mapped:
        weights = mapped.features.by_landmark(held.weights)
        return replace(held, weights=weights, kernel=mapped.features.kernel, inputs=mapped.inputs)
    moments = prepared.training.columns.moments
    units = 1.0 if prepared.units is None else prepared.units
    deviations = np.sqrt(moments.squares / moments.weight) * units
    model = replace(held, weights=held.weights / units, deviations=deviations)
    if prepared.absorbed is None:
        return model
    assert model.encoding is not None
    intercept, effects = prepared.absorbed.fitted(model.weights[0], model.encoding)
    return replace(model, intercepts=np.array([intercept]), effects=effects)


def _coefficients(model: StoredModel, classes: Sequence[str]) -> dict[str, object]:
    coef = [dict(zip(model.columns, w, strict=True)) for w in model.weights.tolist()]
    if len(coef) == 1:
        return {"coef": coef[0], "intercept": float(model.intercepts[0])}
    names = model.model_names(classes)
    return {
        "coef": dict(zip(names, coef, strict=True)),
        "intercept": dict(zip(names, model.intercepts.tolist(), strict=True)),
    }


def _warn_of_columns(prepared: Prepared, training: Training[object]) -> None:
    if training.loss.is_svm or training.contents.mapped:
        return
    told = prepared.absorbed.within.explained if prepared.absorbed else np.zeros(0, int)
    names, rows = training.contents.columns, training.contents.rows
    for text in training.columns.warnings(
        names, rows, training.intercept, training.penalty.shrinks, told
    ):
        training.team.announce(Warned(text))


def _classification_figures(
    training: Training[object], model: StoredModel, outcomes: list[Outcome]
) -> Rounds[dict[str, object]]:
    classes = model.classes or []

    def counts(rows: Rows) -> metrics.ClassCounts:
        scores = model.scores(rows.X, rows.offset)
        chosen, deciding = chosen_classes(scores)
        present = slice(None) if rows.all_weights.all() else rows.all_weights > 0
        found = metrics.ClassCounts.of(
            rows.y[present], chosen[present], deciding[present], len(classes)
        )
        if not model.gives_probabilities:
            return found
        weights = rows.all_weights / np.take(training.class_prices, rows.y)
        reliability = metrics.Reliability.of(model.probabilities(scores), rows.y, weights)
        return replace(found, reliability=reliability)

    def in_slices(rows: Rows) -> metrics.ClassCounts:
        size = _SCORES_AT_ONCE // len(model.weights)
        starts = range(0, max(len(rows), 1), size)
        return reduce(operator.add, (counts(rows.take(slice(k, k + size))) for k in starts))

    conclude = partial(metrics.ClassCounts.figures, classes=classes)
    found = yield from training.team.merge(
        in_threads(in_slices, training.rows), operator.add, conclude
    )
    warning = metrics.single_class_warning(found, classes)
    if warning and outcomes[0].status == "converged":
        training.team.announce(Warned(warning))
    figures: dict[str, object] = {"classes": classes}
    if training.loss.is_svm:
        figures["gap"] = max(outcome.accuracy for outcome in outcomes)
    accuracy = float(np.trace(found["confusion"]) / np.sum(found["confusion"]))
    return figures | {"accuracy": accuracy, "metrics": found}


def _predicted(model: StoredModel, rows: Rows) -> Array:
    return model.loss.inverse_link(model.scores(rows.X, rows.offset)[:, 0])


def _r2(squares: float, target: Moments) -> float:
    total = target.squares[0]
    perfect = squares <= _PERFECT_FIT * target.uncentred_squares[0]
    return float(1 - squares / total if total else perfect)


def _regression_figures(
    prepared: Prepared, training: Training[object], model: StoredModel, outcome: Outcome
) -> Rounds[dict[str, Any]]:
    if isinstance(training.loss, Squared):
        squares = max(2 * (outcome.value - training.penalty.value(model.weights[0])), 0.0)
    else:
        sums = [
            rows.all_weights @ (_predicted(model, rows) - rows.y) ** 2 for rows in training.rows
        ]
        squares = float((yield from training.team.sum(np.array(sums))))
    target, absorbed, more = training.columns.target, prepared.absorbed, {}
    if absorbed:
        more["within_r2"] = _r2(squares, target)
    elif not training.intercept:
        about_zero = target.uncentred_squares[0]
        more["uncentred_r2"] = float(1 - squares / about_zero) if about_zero else 1.0
    r2 = _r2(squares, absorbed.target if absorbed else target)
    return {"r2": r2, "rmse": math.sqrt(squares / target.weight), "metrics": more}


def _bins(
    training: Training[object], model: StoredModel, r2: float
) -> Rounds[dict[str, list[float]]]:
    """The residuals by bin of the predictions, from one more pass over the rows."""
    target = training.columns.target
    deviation = math.sqrt(target.squares[0] / target.weight * min(max(r2, 0), 1))

    def sums(agent: int) -> Array:
        total = np.zeros((4, metrics.FIT_BINS))
        for rows in training.contents.again[agent]():
            total += metrics.fit_bins(_predicted(model, rows), rows.y, target.mean[0], deviation)
        return total

    by_agent = np.array(in_threads(sums, range(len(training.team))))
    return metrics.binned_figures((yield from training.team.sum(by_agent)))


def _penalty(options: ModelOptions, cv: dict[str, Any] | None) -> dict[str, object] | None:
    """The summary's `penalty`: its values as they were used, and their units."""
    values: dict[str, object] = {"ridge": options.ridge or 0.0, "lasso": options.lasso or 0.0}
    values["C"] = (options.C or 1.0) if options.loss_function.is_svm else None
    if cv is not None:
        values[cv["penalty"]] = cv["chosen"]
    return values | {"units": options.units} if any(values.values()) else None


def _add_errors(summary: dict[str, Any], found: Inference, model: StoredModel) -> StoredModel:
    """Put the errors and their tests into the summary, and return the model with them."""
    summary |= inference.figures(found, model)
    summary["metrics"] |= inference.overall_test(found)
    if isinstance(model.loss, Squared):
        summary["metrics"]["adjusted_r2"] = (
            1 - (1 - summary["r2"]) * (found.rows - 1) / found.df_residual
        )
    if found.clusters:
        summary["metrics"]["clusters"] = list(found.clusters)
    errors = np.full((len(model.weights), len(model.columns) + 1), np.nan)
    errors[:, : found.errors.shape[1]] = found.errors
    if found.covariance is None:
        return replace(model, standard_errors=errors)
    known, places = ~np.isnan(found.errors).ravel(), np.flatnonzero(~np.isnan(errors))
    covariance = np.full((errors.size, errors.size), np.nan)
    covariance[np.ix_(places, places)] = found.covariance[np.ix_(known, known)]
    return replace(model, standard_errors=errors, covariance=(covariance + covariance.T) / 2)


def _in_the_limit(outcome: Outcome, separation: Separation) -> Outcome:
    return replace(
        outcome, status="diverged", message=separation.message, x=separation.x, accuracy=UNKNOWN
    )


def conclude(
    prepared: Prepared, options: ModelOptions, outcomes: list[Outcome], seed: int = 0
) -> Rounds[None]:
    training, kind = _solved(prepared), ErrorKind.of(options.errors)
    team, contents = training.team, training.contents
    _warn_of_columns(prepared, training)
    separation = yield from separated(training, outcomes[0])
    if separation:
        outcomes = [_in_the_limit(outcomes[0], separation)]
    held = _held_model(training, outcomes)
    model, bins = _users_model(prepared, held), None
    summary: dict[str, Any] = {"target": contents.target, "rows": contents.rows}
    summary |= _coefficients(model, training.classes)
    if model.kernel:
        summary["coef"] = None  # they belong to landmarks, and are in the model
    if training.classes:
        summary |= yield from _classification_figures(training, held, outcomes)
    else:
        summary |= yield from _regression_figures(prepared, training, held, outcomes[0])
        if team.durable and training.method.merges and outcomes[0].status == "converged":
            bins = yield from _bins(
                training, held, summary["metrics"].get("within_r2", summary["r2"])
            )
    summary |= {"errors": "none", "standard_errors": None, "p_values": None, "df_residual": None}
    summary |= {"df_tests": None, "fit_intercept": bool(training.intercept or prepared.absorbed)}
    summary["cv"] = prepared.direct.fit.cv if prepared.direct else prepared.cv
    summary["penalty"] = _penalty(options, summary["cv"])
    if training.loss.likelihood and kind.name != "none":
        estimated = (separation and separation.rest) or (training, outcomes[0])
        found = yield from inference.infer(prepared, *estimated, held, options)
        if isinstance(found, Inference):
            summary["errors"] = str(kind)
            model = _add_errors(summary, found, model)
        else:
            summary["no_errors"] = found
            if kind.asked:
                team.announce(Warned(f"There are no standard errors: {found}."))
    uncalibrated = False
    usable = all(outcome.status not in ("diverged", "interrupted") for outcome in outcomes)
    if options.probability and usable:
        calibration = yield from calibrate(prepared, outcomes, options.fold_count, seed)
        uncalibrated = calibration is None
        if calibration is not None:
            model = replace(model, sigmoids=calibration.sigmoids)
            summary["held_out"] = calibration.figures
    units = prepared.units
    units = None if units is None else np.append(units, np.ones(int(training.intercept)))
    no_optimum = outcomes[0] if separation else None
    team.announce(Fitted(model, summary | contents.facts, units, bins, no_optimum, uncalibrated))


def conclude_several(fits: list[Prepared], outcomes: list[Outcome]) -> Rounds[None]:
    """Report one model with a row of slopes for each target. Its figures are the targets' means."""
    figures, models = [], []
    for prepared, outcome in zip(fits, outcomes, strict=True):
        training = _solved(prepared)
        _warn_of_columns(prepared, training)
        models.append(_held_model(training, [outcome]))
        figures.append((yield from _regression_figures(prepared, training, models[-1], outcome)))
    summary: dict[str, Any] = {
        name: float(np.mean([f[name] for f in figures])) for name in ("r2", "rmse")
    }
    summary |= {"target": None, "rows": training.contents.rows} | training.contents.facts
    weights = np.vstack([model.weights for model in models])
    intercepts = np.concatenate([model.intercepts for model in models])
    training.team.announce(
        Fitted(replace(models[0], weights=weights, intercepts=intercepts), summary)
    )
