"""A linear model: minimise Σ weight·loss(w·x + b, y) + penalty(w), over the agents' rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rayopt.arrays import DENSE_LIMIT
from rayopt.constraints import Box
from rayopt.data.rows import Contents, Reader
from rayopt.linalg.design import Rows
from rayopt.losses.hinge import MarginLoss
from rayopt.losses.squared import Squared
from rayopt.methods.base import Method, Outcome
from rayopt.models.base import Fitted, Loaded, Problem
from rayopt.models.diagnostics import column_warnings
from rayopt.models.holding import holder, holding
from rayopt.models.labels import class_names, class_totals, class_weights, labels_of, pooled
from rayopt.models.options import ModelOptions
from rayopt.models.solvers import Ready, ready
from rayopt.models.stored import StoredModel, chosen_classes
from rayopt.models.training import ColumnFacts, Training
from rayopt.penalty import Penalty
from rayopt.rounds import Rounds, Team
from rayopt.rounds.events import Warned

# An SVM's default duality gap: for newton with a d×d factor, and for the methods to which each
# further digit costs many rounds.
EXACT_GAP, LOOSE_GAP = 1e-6, 1e-3
_PERFECT_FIT = 1e-20  # of a constant target's squares: a residual that is only rounding


def penalty_of(options: ModelOptions) -> Penalty:
    if options.loss_function.priced:
        return Penalty(1.0)
    return Penalty(options.ridge or 0.0, None if options.bounds is None else Box(*options.bounds))


@dataclass(frozen=True)
class LinearProblem(Problem):
    options: ModelOptions
    reader: Reader
    default_tol: bool
    direct: int  # the most columns for a direct solve

    def _training(self, team: Team, method: Method, contents: Contents[Any]) -> Training:
        """As yet with nothing held."""
        options = self.options
        intercept = bool(options.intercept)
        return Training(
            team,
            method,
            options.loss_function,
            penalty_of(options),
            intercept,
            contents,
            direct=self._direct(method),
        )

    def _direct(self, method: Method) -> int:
        """Bounds need a factor."""
        return self.direct if method.name == "newton" and self.options.bounds is None else 0

    def load(self, team: Team, sources: Sequence[Any], method: Method) -> Rounds[Loaded]:
        make = partial(holder, self.options.loss_function, self._direct(method))
        contents = yield from self.reader.read(team, sources, make)
        training = holding(self._training(team, method, contents), contents.sinks)
        contents.sinks = []
        training.penalty.limits(training.width)  # refuses bounds of another number
        if self.default_tol and isinstance(training.loss, MarginLoss):
            exact = method.name == "newton" and training.size <= DENSE_LIMIT
            training = replace(training, method=method.with_tol(EXACT_GAP if exact else LOOSE_GAP))
        names: list[str] = []
        positives: Sequence[int | None] = [None]
        if training.loss.classifies:
            training, names = yield from self._with_classes(training)
            positives = [1] if len(names) == 2 else range(len(names))
        prepared = yield from ready(training)
        solvers = [partial(prepared.solver, positive) for positive in positives]
        return Loaded(solvers, contents.digests, partial(_conclude, training, prepared, names))

    def _with_classes(self, training: Training) -> Rounds[tuple[Training, list[str]]]:
        """Agree on the classes. Each row then has its class's index, and its price as a weight."""
        own = [class_totals(rows.y, rows.weights) for rows in training.rows]
        totals = yield from training.team.merge(own, pooled, dict)
        names = class_names(totals, training.contents)
        values = np.array(sorted(totals))
        weights = class_weights(
            self.options.class_weight, names, np.array([totals[v] for v in values])
        )
        prices = (self.options.C or 1.0) * weights
        coded = []
        for X, y, row_weights in training.rows:
            codes = np.searchsorted(values, y).astype(np.int16)
            coded.append(
                Rows(X, codes, prices[codes] * (1.0 if row_weights is None else row_weights))
            )
        return replace(training, rows=coded), names


def stored_model(training: Training, outcomes: list[Outcome]) -> StoredModel:
    contents = training.contents
    x = np.array([outcome.x for outcome in outcomes])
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


def _conclude(
    training: Training, prepared: Ready, names: list[str], outcomes: list[Outcome]
) -> Rounds[None]:
    contents = training.contents
    facts = prepared.facts() if prepared.facts else None
    errors = facts.standard_errors if facts else None
    model = replace(
        stored_model(training, outcomes),
        classes=labels_of(names) if names else None,
        standard_errors=errors
        if errors is None or training.intercept
        else np.append(errors, np.nan),
    )
    if facts is None:
        figures = yield from _classification_figures(training, model, outcomes)
    else:
        figures = yield from regression_figures(training, model, outcomes[0], facts)
    if not training.team.leads:
        return
    coef: list[Any] = [dict(zip(model.columns, w, strict=True)) for w in model.weights.tolist()]
    summary: dict[str, Any] = {"target": contents.target, "rows": contents.rows}
    summary |= {"coef": coef[0], "intercept": float(model.intercepts[0])}
    if len(names) > 2:
        summary["coef"] = dict(zip(names, coef, strict=True))
        summary["intercept"] = dict(zip(names, model.intercepts.tolist(), strict=True))
    training.team.report(Fitted(model, summary | figures | contents.facts))


def _classification_figures(
    training: Training, model: StoredModel, outcomes: list[Outcome]
) -> Rounds[dict[str, Any]]:
    right = [np.sum(chosen_classes(model.scores(rows.X))[0] == rows.y) for rows in training.rows]
    total = yield from training.team.sum(np.array(right))
    figures: dict[str, Any] = {"classes": model.classes}
    if isinstance(training.loss, MarginLoss):
        figures["gap"] = max(outcome.accuracy for outcome in outcomes)
    return figures | {"accuracy": float(total / training.contents.rows)}


def regression_figures(
    training: Training, model: StoredModel, outcome: Outcome, facts: ColumnFacts
) -> Rounds[dict[str, Any]]:
    team, moments = training.team, facts.moments
    if isinstance(training.loss, Squared):
        squares = max(2 * (outcome.value - training.penalty.value(model.weights[0])), 0.0)
    else:
        own = []
        for X, y, weights in training.rows:
            errors = training.loss.inverse_link(model.scores(X)[:, 0]) - y
            own.append(errors @ (errors if weights is None else weights * errors))
        squares = float((yield from team.sum(np.array(own))))
    for text in column_warnings(
        model.columns,
        moments,
        facts.dependent,
        training.contents.rows,
        training.intercept,
        training.penalty.ridge,
    ):
        team.announce(Warned(text))
    total = moments.squares[-1]
    perfect = squares <= _PERFECT_FIT * moments.weight * moments.mean[-1] ** 2
    r2 = 1 - squares / total if total else perfect
    return {"r2": float(r2), "rmse": math.sqrt(squares / moments.weight)}
