"""`rayopt.Model`: a fitted linear model, which needs no Ray."""

import os
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from rayopt.arrays import Array, as_matrix
from rayopt.data.columns.encoding import Encoding
from rayopt.data.formats.blocks import is_dataset
from rayopt.data.options import ReadOptions
from rayopt.data.sources.parts import parts_of
from rayopt.errors import InputError, RayoptWarning
from rayopt.models.prediction import Predictor, column_hints, labelled, reading_for
from rayopt.models.stored import INTERCEPT, StoredModel, chosen_classes, class_probabilities
from rayopt.options import by_name, filled
from rayopt.result import Result
from rayopt.shipping import travelling
from rayopt.storage.files import read_json, reading, require_type
from rayopt.storage.folder import MODEL, RunFolder, load, read_effects, require_run
from rayopt.summary import Summary

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """What `rayopt.fit` and `rayopt.load_model` return.

    Its methods take what `rayopt.fit` does, or a matrix with one column for each of `coef`'s but
    the intercept. Their keywords are the file options, such as `delimiter`. A row with a gap gives
    NaN, or None among labels. A Ray dataset gives a lazy one, with the results as more columns.
    """

    def __init__(self, stored: StoredModel, status: str, source: Result | Path) -> None:
        """`source` is the fit's result, or the folder that holds it."""
        self.stored = stored
        self.status = status
        self._source = source

    def __repr__(self) -> str:
        return f"<Model: {self.kind} on {len(self.stored.columns):,} columns, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def kind(self) -> str:
        return self.stored.loss.kind

    @property
    def classes(self) -> list[Any] | None:
        """Sorted. Of two, the last is the one that a positive score predicts."""
        return self.stored.classes

    @cached_property
    def result(self) -> Result:
        return self._source if isinstance(self._source, Result) else load(self._source)

    def _by_column(self, rows: Array, name: str) -> "pd.Series | pd.DataFrame":
        import pandas as pd

        index = [*self.stored.columns, INTERCEPT]
        if len(rows) == 1:
            return pd.Series(rows[0], index, name=name)
        return pd.DataFrame(rows.T, index, self.classes)

    @property
    def coef(self) -> "pd.Series | pd.DataFrame":
        """By column name, with "(intercept)" last. Past two classes, a column for each."""
        return self._by_column(
            np.column_stack([self.stored.weights, self.stored.intercepts]), "coef"
        )

    @property
    def standard_errors(self) -> "pd.Series | pd.DataFrame":
        """Of the kind that `errors` asked for. NaN where none is valid; the summary says why."""
        errors = self.stored.standard_errors
        shape = len(self.stored.weights), len(self.stored.columns) + 1
        return self._by_column(np.full(shape, np.nan) if errors is None else errors, "std err")

    @property
    def effects(self) -> "dict[str, pd.Series]":
        """For each absorbed column, its effects by level. Their mean over the rows is zero."""
        return {own.column: own.series() for own in self.stored.effects}

    def summary(self) -> Summary:
        """What the command prints. A notebook shows it as a table."""
        return Summary(self.result)

    def _scores(self, data: Any, keywords: dict[str, Any]) -> Array:
        model = self.stored
        options = reading_for(model, filled(ReadOptions, by_name([ReadOptions], keywords)))
        if sparse.issparse(data) or (isinstance(data, np.ndarray) and not data.dtype.names):
            if model.effects:
                raise InputError("A model with absorbed effects needs their columns: give a table.")
            X = as_matrix("data", data)
            if X.shape[1] != len(model.columns):
                raise InputError(
                    f"The matrix has {X.shape[1]} columns, but the model has {len(model.columns)}."
                )
            return model.scores(X)
        parts = parts_of([data], options, column_hints(model))
        predictor = Predictor(model, parts, options, all_scores=True)
        scores = np.vstack([part.scores for part in predictor])
        for text in predictor.outcome.warnings:
            warnings.warn(text, RayoptWarning, stacklevel=3)
        return scores

    def _mapped(self, dataset: Any, method: str, name: str, options: dict[str, Any]) -> Any:
        bare = Model(self.stored, self.status, Path())
        apply = partial(
            _with_results, partial(getattr(bare, method), **options), name, self.classes
        )
        mapped = dataset.map_batches(travelling(apply), batch_format="pyarrow", batch_size=None)
        mapped.context.execution_options.preserve_order = True
        return mapped

    def decision_function(self, data: Any, **options: Any) -> Any:
        """Each row's score w·x + b. Past two classes, a column for each."""
        if is_dataset(data):
            return self._mapped(data, "decision_function", "score", options)
        scores = self._scores(data, options)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, data: Any, **options: Any) -> Any:
        if is_dataset(data):
            return self._mapped(data, "predict", "prediction", options)
        scores = self._scores(data, options)
        if self.classes is None:
            return self.stored.loss.inverse_link(scores[:, 0])
        chosen, deciding = chosen_classes(scores)
        if np.isnan(deciding).any():
            return labelled(self.stored, np.where(np.isnan(deciding), np.nan, chosen))
        return np.array(self.classes)[chosen]

    def predict_proba(self, data: Any, **options: Any) -> Any:
        """A column for each of `classes`, if the loss gives probabilities."""
        loss = self.stored.loss
        if loss.probability(np.zeros(0)) is None:
            way_out = "decision_function" if loss.classifies else "predict"
            raise InputError(f"The {loss.name} loss gives no probabilities. Use {way_out}.")
        if is_dataset(data):
            return self._mapped(data, "predict_proba", "probability", options)
        return class_probabilities(loss, self._scores(data, options))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder, as --out does."""
        result = self.result
        target = RunFolder(folder, overwrite=overwrite)
        target.begin("")
        target.save(result)
        result.report(target.path)


def _with_results(
    method: Callable[[pa.Table], Array], name: str, classes: list[Any] | None, batch: pa.Table
) -> pa.Table:
    if not batch.num_rows:
        return batch
    values = method(batch)
    named = {name: values}
    if values.ndim == 2:
        named = {f"{name}={label}": own for label, own in zip(classes or (), values.T, strict=True)}
    labels = pa.array(classes).type if classes and name == "prediction" else pa.float64()
    for title, own in named.items():
        if title in batch.column_names:
            raise InputError(f'The dataset already has a column "{title}". Rename or drop it.')
        batch = batch.append_column(title, pa.array(own, labels, from_pandas=True))
    return batch


def model_of(result: Result) -> Model:
    assert result.model is not None
    return Model(StoredModel.from_dict(result.model, result.effects), result.status, result)


def load_model(folder: str | os.PathLike[str]) -> Model:
    """The model in any run folder that has one."""
    path = Path(folder)
    path = path if path.is_file() else require_run(path, MODEL)
    content = read_json(path)
    with reading(path):
        if content["encoding"] and "libsvm_base" not in content["encoding"]:
            require_type("encoding", content["encoding"], Encoding)
        stored = StoredModel.from_dict(content, read_effects(path.parent, content))
        return Model(stored, str(content.get("status")), path.absolute().parent)
