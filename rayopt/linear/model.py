"""`rayopt.Model`, a fitted linear model, and `rayopt.predict`, which applies a saved one."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayopt.data.formats.frames import is_dataset
from rayopt.data.options import ReadOptions
from rayopt.data.sources import parts as cutting
from rayopt.data.sources.parts import parts_of
from rayopt.errors import InputError, RayoptWarning
from rayopt.linear.encoding.effects import Effects
from rayopt.linear.encoding.encoding import Encoding
from rayopt.linear.inference import wald_tests
from rayopt.linear.options import MOST_UNASKED, MOST_WITH_ERRORS
from rayopt.linear.prediction import Prediction, Predictor, column_hints, labelled, reading_for
from rayopt.linear.sources.sharding import block_parts
from rayopt.linear.stored import INTERCEPT, StoredModel, chosen_classes
from rayopt.numerics.arrays import Array, as_matrix
from rayopt.numerics.design import design_of
from rayopt.results.files import read_json, reading, require_type
from rayopt.results.folder import EFFECTS, MODEL, RunFolder, read_effects, require_run
from rayopt.results.folder import load as load_result
from rayopt.results.result import Result
from rayopt.results.summary import Summary
from rayopt.runtime.declarations import by_name, filled
from rayopt.runtime.options import ClusterOptions
from rayopt.runtime.store import blocks_of, mapped_in_order
from rayopt.runtime.tasks import results_in_order

if TYPE_CHECKING:
    import pandas as pd

_NO_COVARIANCE = (
    "The model has standard errors, but its covariance was not kept: it is from rayopt 0.2.0, or "
    f"has over {MOST_UNASKED:,} coefficients. Fit it again; with the errors named, up to "
    f"{MOST_WITH_ERRORS:,} are kept."
)


class Model:
    """What `rayopt.fit` and `rayopt.load_model` return.

    Its methods take what `rayopt.fit` does, or a matrix with one column for each of `coef`'s but
    the intercept (with a kernel, for each of `landmarks`'). Their keywords are the file options,
    such as `delimiter`. A row with a gap gives NaN, or None among labels. A Ray dataset gives a
    lazy one, with the results as more columns.
    """

    def __init__(self, stored: StoredModel, status: str, source: Result | Path) -> None:
        """`source` is the fit's result, or the folder that holds it."""
        self.stored = stored
        self.status = status
        self._source = source

    def __repr__(self) -> str:
        stored = self.stored
        kind = f"{stored.kernel.name} {self.kind}" if stored.kernel else self.kind
        return f"<Model: {kind} on {len(stored.table_columns):,} columns, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def kind(self) -> str:
        return self.stored.loss.kind

    @property
    def classes(self) -> list[Any] | None:
        """The classes, sorted unless `positive` was given. Of two, a positive score is the last."""
        classes = self.stored.typed_classes
        return None if classes is None else list(classes)

    @cached_property
    def result(self) -> Result:
        return self._source if isinstance(self._source, Result) else load(self._source)

    @property
    def _model_names(self) -> Sequence[object] | None:
        return self.classes and self.stored.model_names(self.classes)

    def _by_column(self, rows: Array, name: str) -> "pd.Series | pd.DataFrame":
        import pandas as pd

        index = [*self.stored.columns, INTERCEPT]
        if len(rows) == 1:
            return pd.Series(rows[0], index, name=name)
        return pd.DataFrame(rows.T, index, self._model_names)

    @property
    def coef(self) -> "pd.Series | pd.DataFrame":
        """The coefficients by name, with "(intercept)" last. Past two classes, a column each.

        A kernel model's belong to its `landmarks`: they multiply the kernel's values there. A
        kernel SVM has a column for each pair of classes.
        """
        return self._by_column(
            np.column_stack([self.stored.weights, self.stored.intercepts]), "coef"
        )

    @property
    def landmarks(self) -> "pd.DataFrame | None":
        """A kernel's landmarks in the data's units, keyed as `coef` is; None with no kernel."""
        import pandas as pd

        stored = self.stored
        if stored.kernel is None:
            return None
        return pd.DataFrame(stored.landmarks, stored.columns, stored.table_columns)

    @property
    def standard_errors(self) -> "pd.Series | pd.DataFrame":
        """The standard errors, keyed as `coef` is. NaN if not valid; the summary says why."""
        errors = self.stored.standard_errors
        shape = len(self.stored.weights), len(self.stored.columns) + 1
        return self._by_column(np.full(shape, np.nan) if errors is None else errors, "std err")

    def _coefficient_index(self) -> "pd.Index":
        """An entry for each coefficient: its column, and past two classes first its class."""
        import pandas as pd

        columns = [*self.stored.columns, INTERCEPT]
        if len(self.stored.weights) == 1:
            return pd.Index(columns)
        return pd.MultiIndex.from_product([self._model_names, columns], names=["class", "column"])

    @property
    def covariance(self) -> "pd.DataFrame | None":
        """The coefficients' covariance, keyed as `table` is; None with no standard errors.

        A coefficient that has no standard error has NaN for its row and its column.
        """
        import pandas as pd

        if self.stored.standard_errors is None:
            return None
        if self.result.covariance is None:
            warnings.warn(_NO_COVARIANCE, RayoptWarning, stacklevel=2)
            return None
        index = self._coefficient_index()
        return pd.DataFrame(self.result.covariance, index, index, copy=True)

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each coefficient, with its test and its 95% interval, or NaN for those."""
        import pandas as pd

        estimates = np.column_stack([self.stored.weights, self.stored.intercepts]).ravel()
        errors, df = np.full(len(estimates), np.nan), math.inf
        if self.stored.standard_errors is not None:
            errors, df = self.stored.standard_errors.ravel(), _df_of_tests(self)
        tests = wald_tests(estimates, errors, df)
        columns = {"estimate": estimates, "std_error": errors} | tests
        return pd.DataFrame(columns, self._coefficient_index())

    @property
    def effects(self) -> "dict[str, pd.Series]":
        """For each absorbed column, its effects by level. Their mean over the rows is zero."""
        return {effects.column: effects.series() for effects in self.stored.effects}

    def summary(self) -> Summary:
        """Return the summary that the command prints. A notebook shows it as a table."""
        return Summary(self.result)

    def _scores(self, data: object, keywords: dict[str, object]) -> Array:
        model = self.stored
        options = reading_for(model, filled(ReadOptions, by_name([ReadOptions], keywords)))
        if sparse.issparse(data) or (isinstance(data, np.ndarray) and not data.dtype.names):
            if model.effects:
                raise InputError("A model with absorbed effects needs their columns: give a table.")
            X = as_matrix("data", data)
            if X.shape[1] != len(model.table_columns):
                raise InputError(
                    f"The matrix has {X.shape[1]} columns, but the model has "
                    f"{len(model.table_columns)}."
                )
            return model.scores(design_of(X))
        parts = parts_of([data], options, column_hints(model))
        predictor = Predictor(model, parts, options, all_scores=True)
        scores = np.vstack([part.scores for part in predictor])
        for text in predictor.outcome.warnings:
            warnings.warn(text, RayoptWarning, stacklevel=3)
        return scores

    def _mapped(self, dataset: Any, method: str, name: str, options: dict[str, object]) -> Any:
        bare = Model(self.stored, self.status, Path())
        apply = partial(
            _with_results,
            partial(getattr(bare, method), **options),
            name,
            self.classes or ([0, 1] if name == "probability" else None),
        )
        return mapped_in_order(dataset, apply)

    def decision_function(self, data: object, **options: object) -> Any:
        """Each row's score w·x + b. Past two classes, a column for each."""
        if is_dataset(data):
            return self._mapped(data, "decision_function", "score", options)
        scores = self._scores(data, options)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, data: object, **options: object) -> Any:
        if is_dataset(data):
            return self._mapped(data, "predict", "prediction", options)
        scores = self._scores(data, options)
        if self.classes is None:
            return self.stored.loss.inverse_link(scores[:, 0])
        chosen, deciding = chosen_classes(scores)
        if np.isnan(deciding).any():
            return labelled(self.classes, np.where(np.isnan(deciding), np.nan, chosen))
        return _as_array(self.classes)[chosen]

    def predict_proba(self, data: object, **options: object) -> Any:
        """Return each row's probability of each of `classes`. An SVM needs `probability=True`."""
        loss = self.stored.loss
        if not self.stored.gives_probabilities:
            way_out = "decision_function" if loss.classifies else "predict"
            if loss.is_svm:
                way_out += ", or fit it with probability=True (--probability)"
            raise InputError(f"The {loss.name} loss gives no probabilities. Use {way_out}.")
        if is_dataset(data):
            return self._mapped(data, "predict_proba", "probability", options)
        return self.stored.probabilities(self._scores(data, options))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder, as --out does."""
        result = self.result
        target = RunFolder(folder, overwrite=overwrite)
        target.begin("")
        target.save(result)
        result.report(target.path)


def _df_of_tests(model: Model) -> float:
    """Return the t tests' degrees of freedom, infinite for z tests. Format 2 lacks the figure."""
    summary = model.result.summary
    if "df_tests" in summary or model.kind != "lstsq":
        return summary.get("df_tests") or math.inf
    clusters = summary["metrics"].get("clusters")
    return min(clusters) - 1 if clusters else summary["df_residual"]


def _as_array(classes: list[Any]) -> Array:
    """Return the classes as an array, of a NumPy type if that keeps every value."""
    unsigned = all(type(label) is int and 0 <= label < 2**64 for label in classes)
    array = np.array(classes, np.uint64 if unsigned and max(classes) >= 2**63 else None)
    return array if array.tolist() == classes else np.array(classes, object)


def _with_results(
    method: Callable[[pa.Table], Array],
    name: str,
    classes: Sequence[object] | None,
    batch: pa.Table,
) -> pa.Table:
    if not batch.num_rows:
        return batch
    values = method(batch)
    named = {name: values}
    if values.ndim == 2:
        titles = (f"{name}={label}" for label in classes or ())
        named = dict(zip(titles, values.T, strict=True))
    labels = pa.array(classes).type if classes and name == "prediction" else pa.float64()
    for title, column in named.items():
        if title in batch.column_names:
            raise InputError(f'The dataset already has a column "{title}". Rename or drop it.')
        batch = batch.append_column(title, pa.array(column, labels, from_pandas=True))
    return batch


def model_of(result: Result) -> Model:
    assert result.model is not None
    return Model(StoredModel.from_dict(result.model, result.effects), result.status, result)


def _saved_effects(folder: Path, model: dict[str, Any]) -> list[Effects]:
    """Return the absorbed effects of the model that model.json holds."""
    columns = (model.get("encoding") or {}).get("absorbed")
    if not columns:
        return []
    with reading(folder / MODEL):
        encoding = Encoding.from_dict(model["encoding"])
    with reading(folder / EFFECTS):
        saved = zip(columns, read_effects(folder, len(columns)), strict=True)
        return [
            Effects.from_arrays(name, arrays, encoding.source_of(name)) for name, arrays in saved
        ]


def load(folder: str | os.PathLike[str]) -> Result:
    """Read the result that a run saved in `folder`."""
    result = load_result(folder)
    if result.model is not None:
        result.effects = _saved_effects(Path(folder), result.model)
    return result


def load_model(folder: str | os.PathLike[str]) -> Model:
    """Open the model that a run saved in `folder`."""
    path = Path(folder)
    path = path if path.is_file() else require_run(path, MODEL)
    content = read_json(path)
    with reading(path):
        if content["encoding"] and "libsvm_base" not in content["encoding"]:
            require_type("encoding", content["encoding"], Encoding)
        stored = StoredModel.from_dict(content, _saved_effects(path.parent, content))
        return Model(stored, str(content.get("status")), path.absolute().parent)


def predictor_for(
    model: StoredModel,
    data: Sequence[object],
    options: ReadOptions,
    where: ClusterOptions,
    keep: Sequence[str] = (),
    all_scores: bool = False,
) -> Predictor:
    options = reading_for(model, options)
    if len(data) == 1 and is_dataset(data[0]):
        parts = block_parts(blocks_of(data[0], where.cluster))
        return Predictor(
            model, parts, options, partial(results_in_order, where=where), all_scores, keep
        )
    parts = cutting.parts_of(data, options, column_hints(model), where.actors or 1)
    if (
        where.cluster is None
        and where.actors is None
        and len(parts) == len({p.file for p in parts})
    ):
        size = sum(part.table.stamp[0] for part in parts if part.table)
        if size <= cutting.PART_BYTES or len(parts) == 1:
            where = replace(where, cluster="inline")
    return Predictor(
        model, parts, options, partial(results_in_order, where=where), all_scores, keep
    )


def status_warnings(model: Model) -> list[str]:
    if model.status == "converged":
        return []
    return [f"The model's run ended as {model.status}, not converged."]


def predict(
    folder: str | os.PathLike[str],
    *data: object,
    cluster: str | None = None,
    actors: int | None = None,
) -> Prediction:
    """Apply the model that a run saved in `folder` to files or frames, read as in its training."""
    model = load_model(folder)
    stored, where = model.stored, ClusterOptions(cluster, actors)
    probable = stored.gives_class_probabilities
    predictor = predictor_for(stored, data, ReadOptions(), where, all_scores=probable)
    parts, outcome = list(predictor), predictor.outcome
    outcome.values = np.concatenate([labelled(model.classes, part.values) for part in parts])
    outcome.warnings += status_warnings(model)
    if probable:
        outcome.probabilities = np.vstack([stored.probabilities(part.scores) for part in parts])
    return outcome
