"""What the estimators share: checking X and y, running the fit, and scoring new rows."""

import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning as SklearnConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from rayopt.data.formats.frames import as_arrow, is_frame
from rayopt.data.options import ReadOptions
from rayopt.data.sources.parts import parts_of
from rayopt.errors import ConvergenceWarning, InputError, RayoptWarning
from rayopt.estimators.shared import KEPT_TYPES, Features, SharedData, row_weights
from rayopt.linear.encoding.encoding import Encoding
from rayopt.linear.encoding.options import ColumnOptions
from rayopt.linear.fit import Fit, run_fit
from rayopt.linear.options import NetworkOptions, model_options
from rayopt.linear.prediction import Predictor, column_hints
from rayopt.linear.rows import Rows
from rayopt.linear.sources.arrays import ArrayReader, Arrays, Blocks, with_weight
from rayopt.linear.sources.base import Source
from rayopt.linear.sources.sharding import Frames
from rayopt.linear.stored import StoredModel
from rayopt.losses.squared import Squared
from rayopt.methods.options import SolverOptions
from rayopt.numerics.arrays import Array, Matrix
from rayopt.numerics.design import design_of
from rayopt.results.files import Json
from rayopt.results.result import announce
from rayopt.runtime.declarations import filled
from rayopt.runtime.options import ClusterOptions

if TYPE_CHECKING:
    import os

    import networkx as nx

    from rayopt.baselines import Baseline
    from rayopt.flows import Flow
    from rayopt.networks import Network

GraphOption: TypeAlias = "str | os.PathLike[str] | Network | nx.Graph | ArrayLike | None"
MethodOption: TypeAlias = "str | Flow | Baseline"

# The names of the columns that are added to a frame.
_TARGET = "(y)"
_WEIGHT = "(sample_weight)"


def _table(X: Features) -> pa.Table:
    """Convert a frame's columns to Arrow, without its index, even a named one."""
    return as_arrow(X.reset_index(drop=True) if hasattr(X, "reset_index") else X)


def _has_levels(X: Features) -> bool:
    """Whether X is a frame with any column that is not plain numbers."""
    if hasattr(X, "iloc") and hasattr(X, "dtypes"):
        return X.ndim == 2 and any(kind.kind not in "biuf" for kind in X.dtypes)
    return is_frame(X) and not all(
        pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)
        for kind in as_arrow(X).schema.types
    )


def _frame_source(
    X: Features, targets: Array, weights: Array | None, levels: list[str] | None, intercept: bool
) -> Frames:
    """Join X, y and weights into one table. With `levels`, the target holds their indices."""
    table = _table(X)
    for k in range(1, targets.shape[1]):
        table = table.append_column(f"{_TARGET}{k}", pa.array(targets[:, k]))
    features = tuple(table.column_names)
    table = table.append_column(_TARGET, pa.array(targets[:, 0]))
    if weights is not None:
        table = table.append_column(_WEIGHT, pa.array(weights))
    roles = ColumnOptions(
        _TARGET,
        features=features,
        weight=None if weights is None else _WEIGHT,
        missing="error",
        classes=levels,
        intercept=intercept,
    )
    return Frames(table, ReadOptions(), roles)


def bare_model(coef: Array, intercept: Array | float) -> StoredModel:
    """Return a model that gives scores, and nothing else."""
    weights, intercepts = np.atleast_2d(coef), np.atleast_1d(intercept)
    return StoredModel(Squared(), None, [], None, weights, intercepts, None)


def _frame_scores(X: Features, encoding: Json, model: StoredModel) -> Array:
    """Score a frame, encoding its text, categories and dates as the fit did."""
    if not is_frame(X):
        raise InputError("The estimator was fitted to a frame with text or categories. Give one.")
    known = Encoding.from_dict(encoding)
    known = replace(known, target=replace(known.target, levels=[]))
    model = replace(model, columns=known.names, encoding=known)
    parts = parts_of([_table(X)], ReadOptions(), column_hints(model))
    predictor = Predictor(model, parts, ReadOptions(), all_scores=True)
    scores = np.vstack([part.scores for part in predictor])
    if np.isnan(scores).any():
        raise InputError(f"{predictor.outcome.warnings[0]} Fill them in, or leave those rows out.")
    for text in predictor.outcome.warnings:
        warnings.warn(text, RayoptWarning, stacklevel=4)
    return scores


class FitWarning(ConvergenceWarning, SklearnConvergenceWarning):
    """A fit did not converge. Filters for either library's ConvergenceWarning catch it."""


class DistributedEstimator(BaseEstimator):
    """The base of rayopt's estimators.

    Each parameter is the fit's option of the same name; `fit_intercept` is `intercept`.
    """

    kind: ClassVar[str]
    # For estimators that were pickled before these were parameters.
    memory: int | str | None = None
    whiten: bool = False
    live: bool = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Features, y: ArrayLike | None, **checks: bool) -> tuple[Matrix, Array]:
        self.__dict__.pop("encoding_", None)
        if _has_levels(X):
            validate_data(self, X, y, skip_check_array=True)
            dtype = float if checks.get("y_numeric") else None
            target = check_array(y, ensure_2d=False, dtype=dtype)
            check_consistent_length(X, target)
            return X, target if checks.get("multi_output") else column_or_1d(target, warn=True)
        return validate_data(self, X, y, accept_sparse="csr", dtype=KEPT_TYPES, **checks)

    def _adopt_shared(self, data: SharedData, y: object, sample_weight: object) -> None:
        if y is not None or sample_weight is not None:
            raise InputError("Shared data holds its own y and weights: call fit(data) alone.")
        self.__dict__.pop("encoding_", None)
        self.n_features_in_ = data.columns
        if data.feature_names is not None:
            self.feature_names_in_ = data.feature_names
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _source(
        self,
        X: "Features | SharedData",
        y: ArrayLike | None,
        sample_weight: ArrayLike | None,
        levels: list[str] | None,
    ) -> Source:
        names = list(
            getattr(self, "feature_names_in_", (f"x{k}" for k in range(self.n_features_in_)))
        )
        if isinstance(X, SharedData):
            return Blocks(ArrayReader(names, X.rows, levels=levels), X.blocks)
        targets = np.array(y, float)
        targets = targets.reshape(len(targets), -1)
        weights = row_weights(sample_weight, len(targets))
        if _has_levels(X):
            return _frame_source(X, targets, weights, levels, bool(self.fit_intercept))
        if targets.shape[1] > 1:  # the others ride along as the last columns
            names += [f"y{k}" for k in range(1, targets.shape[1])]
            stack = partial(sparse.hstack, format="csr") if sparse.issparse(X) else np.hstack
            X = stack([X, targets[:, 1:]])
        rows = with_weight(Rows(design_of(X), targets[:, 0], weights))
        return Arrays(ArrayReader(names, len(rows.y), levels=levels), rows, few_agents=True)

    def _options(self) -> dict[str, Any]:
        """Return the parameters as a fit's options."""
        given = self.get_params(deep=False)
        given["lasso"] = given.get("lasso") or None  # none at all suits every loss
        return given | {"intercept": bool(given["fit_intercept"])}

    def _run(self, source: Source, more_targets: int = 0, **changes: object) -> StoredModel:
        given = self._options() | changes
        fit = Fit(
            source,
            replace(model_options(self.kind, given), covariance=False),
            filled(NetworkOptions, given),
            filled(SolverOptions, given, standardize=isinstance(given["method"], str)),
            filled(ClusterOptions, given, keep_actors=True),
            more_targets=more_targets,
        )
        result = run_fit(fit)
        if result.details.get("signal") == "SIGINT":
            raise KeyboardInterrupt  # a search or a pipeline must stop too
        self.result_ = announce(result, FitWarning)
        self.n_iter_ = result.rounds
        self.__dict__.pop("alpha_", None)
        self.__dict__.pop("C_", None)
        if cv := result.summary.get("cv"):
            setattr(self, "C_" if cv["penalty"] == "C" else "alpha_", float(cv["chosen"]))
        model = StoredModel.from_dict(result.model or {})
        self.columns_ = np.array(model.table_columns, object)
        if model.encoding is not None:
            self.encoding_ = model.encoding.as_dict()
        return model

    def _scorer(self) -> StoredModel:
        """Return the fitted attributes as a model."""
        return bare_model(self.coef_, self.intercept_)

    def _scores(self, X: Features) -> Array:
        """Return each row's scores, in a column for each model."""
        check_is_fitted(self)
        if hasattr(self, "encoding_"):
            validate_data(self, X, reset=False, skip_check_array=True)
            return _frame_scores(X, self.encoding_, self._scorer())
        X = validate_data(self, X, accept_sparse="csr", dtype=KEPT_TYPES, reset=False)
        return self._scorer().scores(design_of(X))
