"""What is kept of a fit: all that a prediction needs. model.json holds the same."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy

from rayopt.data.columns.spelling import typed_values
from rayopt.data.columns.values import level_text
from rayopt.linear.encoding.effects import Effects
from rayopt.linear.encoding.encoding import Encoding
from rayopt.linear.pairs import by_votes, pairs_of
from rayopt.losses import Loss, find_loss
from rayopt.numerics.arrays import Array
from rayopt.numerics.design import Design
from rayopt.numerics.kernel import Kernel

Label: TypeAlias = str | int | float | bool  # a class, as JSON holds it
INTERCEPT = "(intercept)"


def chosen_classes(scores: Array) -> tuple[Array, Array]:
    """Return each row's class index and the score that decided it, from a score for each model."""
    if scores.shape[1] == 1:
        return (scores[:, 0] > 0).astype(int), scores[:, 0]
    return scores.argmax(axis=1), scores.max(axis=1)


def class_probabilities(loss: Loss, scores: Array) -> Array:
    """Return a probability for each class. Those of one-against-the-rest are scaled to sum to 1."""
    if loss.joint and scores.shape[1] > 1:
        return scipy.special.softmax(scores, axis=1)
    positive = np.asarray(loss.probability(scores))
    if scores.shape[1] == 1:
        return np.column_stack([np.asarray(loss.probability(-scores)), positive])
    return positive / positive.sum(axis=1, keepdims=True)


def sigmoid_probabilities(sigmoids: Array, scores: Array) -> Array:
    """Return a probability for each class, from a slope and an intercept for each model."""
    logits = scores * sigmoids[:, 0] + sigmoids[:, 1]
    if len(sigmoids) == 1:
        return scipy.special.expit(logits * [-1, 1])
    # Each over their sum, by way of logarithms: far from the data they may all underflow.
    return scipy.special.softmax(scipy.special.log_expit(logits), axis=1)


@dataclass(frozen=True)
class StoredModel:
    loss: Loss
    target: str | None
    columns: list[str]
    classes: list[Label] | None
    weights: Array  # a row of w for each model: one, or one for each class or each pair of them
    intercepts: Array
    encoding: Encoding | None  # None for a model of arrays, or of libsvm data
    libsvm_base: int | None = None
    standard_errors: Array | None = None  # a row of (w, b) for each model, where they are valid
    deviations: Array | None = None  # of the columns, by which effects can be compared
    effects: Sequence[Effects] = ()  # of `encoding.absorbed`; they have a file of their own
    covariance: Array | None = None  # of all the (w, b); it is saved with the run's arrays
    kernel: Kernel | None = None  # with one, `columns` are its values at the landmarks
    inputs: list[str] | None = None  # and these are the table's columns
    sigmoids: Array | None = None  # an SVM's slope and intercept for each score's probability
    paired: bool = False  # whether the models are those of pairs of classes

    @property
    def table_columns(self) -> list[str]:
        """The columns that `scores` takes."""
        return self.columns if self.inputs is None else self.inputs

    @property
    def landmarks(self) -> Array | None:
        """A kernel's landmarks as rows, in the data's units."""
        if self.kernel is None:
            return None
        return self.kernel.landmarks * self.kernel.frame.scale + self.kernel.frame.centre

    @property
    def score_count(self) -> int:
        return len(self.classes or ()) if self.paired else len(self.weights)

    def model_names(self, classes: Sequence[object]) -> Sequence[object]:
        """Name each of several models: by its class, or as "b vs a" if a positive score means b."""
        if not self.paired:
            return classes
        return [f"{classes[b]} vs {classes[a]}" for a, b in pairs_of(len(classes))]

    def scores(self, X: Design, offset: Array | None = None) -> Array:
        """Return a column of scores for each of many classes, or else a single one."""
        products = X.scores if self.kernel is None else partial(self.kernel.scores, X)
        scores = products(self.weights.T) + self.intercepts
        if self.paired:
            return by_votes(scores)
        return scores if offset is None else scores + offset[:, None]

    @property
    def gives_probabilities(self) -> bool:
        return self.sigmoids is not None or self.loss.probability(np.zeros(0)) is not None

    @property
    def gives_class_probabilities(self) -> bool:
        """Whether it gives probabilities, and has classes. A model of shares has none."""
        return self.classes is not None and self.gives_probabilities

    def probabilities(self, scores: Array) -> Array:
        """Return a probability for each class, from a score for each model."""
        if self.sigmoids is None:
            return class_probabilities(self.loss, scores)
        return sigmoid_probabilities(self.sigmoids, scores)

    @property
    def labels(self) -> list[str]:
        """The classes as a file's cells spell them."""
        by_float = self.encoding is not None and self.encoding.target.holds is None
        return [
            level_text(float(c)) if type(c) is float or (by_float and type(c) is int) else str(c)
            for c in self.classes or []
        ]

    @property
    def typed_classes(self) -> Sequence[object] | None:
        """The classes in the training rows' type. `classes` has only the types of JSON."""
        target = self.encoding.target if self.encoding and not self.encoding.response else None
        if (
            self.classes is None
            or target is None
            or target.holds not in ("number", "date", "moment")
        ):
            return self.classes
        return list(typed_values(self.labels, target.holds, target.zone))

    def as_dict(self) -> dict[str, Any]:
        encoding = self.encoding and self.encoding.as_dict()
        errors = self.standard_errors
        return {
            "kind": self.loss.kind,
            "loss": self.loss.name,
            "title": self.loss.title,
            "parameters": self.loss.parameters,
            "target": self.target,
            "columns": self.columns,
            "classes": self.classes,
            "coef": self.weights.tolist(),
            "intercept": self.intercepts.tolist(),
            "encoding": encoding if self.libsvm_base is None else {"libsvm_base": self.libsvm_base},
            "standard_errors": None if errors is None else errors.tolist(),
            "deviations": None if self.deviations is None else self.deviations.tolist(),
            "kernel": self.kernel and self.kernel.as_dict() | {"columns": self.inputs},
            "sigmoids": None if self.sigmoids is None else self.sigmoids.tolist(),
            "pairs": self.model_names(self.labels) if self.paired else None,
        }

    @classmethod
    def from_dict(cls, content: dict[str, Any], effects: Sequence[Effects] = ()) -> "StoredModel":
        stored = content["encoding"] or {}
        base = stored.get("libsvm_base")
        encoding = Encoding.from_dict(stored) if stored and base is None else None
        weights = np.array(content["coef"], dtype=float)
        intercepts = np.array(content["intercept"], dtype=float)
        kernel = Kernel.from_dict(content["kernel"]) if content.get("kernel") else None
        inputs = content["kernel"]["columns"] if kernel else None
        width = encoding.width if encoding else len(inputs or content["columns"])
        if kernel:
            if kernel.landmarks.shape[1] != width:
                raise ValueError("its landmarks do not match its columns")
            width = len(kernel.landmarks)
        if intercepts.ndim != 1 or weights.shape != (len(intercepts), width):
            raise ValueError("its coefficients do not match its columns and intercepts")
        errors, sigmoids = content.get("standard_errors"), content.get("sigmoids")
        paired = bool(content.get("pairs"))
        scores = len(content["classes"]) if paired else len(intercepts)
        if paired and len(intercepts) != len(pairs_of(scores)):
            raise ValueError("it needs a model for each pair of classes")
        if sigmoids is not None:
            sigmoids = np.array(sigmoids, dtype=float)
            if sigmoids.shape != (scores, 2) or not np.isfinite(sigmoids).all():
                raise ValueError("it needs a sigmoid's slope and intercept for each model")
        return cls(
            find_loss(content["kind"], content.get("loss"), **content.get("parameters", {})),
            content["target"],
            content["columns"],
            content["classes"],
            weights,
            intercepts,
            encoding,
            base,
            None if errors is None else np.array(errors, dtype=float, ndmin=2),
            np.array(content["deviations"], float) if content.get("deviations") else None,
            effects,
            kernel=kernel,
            inputs=inputs,
            sigmoids=sigmoids,
            paired=paired,
        )
