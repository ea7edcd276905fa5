"""How well a model predicts, from counts and binned sums that agents can add up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from rayopt.numerics.arrays import EPS, Array, in_pieces

# Scores are binned on the scale asinh(score/knee): a bin is 0.4% of its score wide, or 4e-5.
_KNEE = 0.01
_BINS_PER_UNIT = 256
_ROC_POINTS = 100  # kept for the report's curve; the AUC comes from every bin
FIT_BINS = 24  # of predictions, in the report's figure of residuals
_FIT_REACH = 3.0  # standard deviations of the predictions that they cover, to either side
_LEAST_BIN = 5  # rows; a smaller bin says little, and shows too much of its rows
# Where the bins of probabilities start, in percent. They narrow at the ends, where rows crowd.
_PERCENTS = (0, 1, 2, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99)
_BIN_OF_PERCENT = np.searchsorted(_PERCENTS, np.arange(101), side="right") - 1
_LEAST_CALIBRATED = 10  # rows in such a bin; a share of fewer is hardly known at all


def _bins_of(scores: Array) -> Array:
    return np.floor(np.arcsinh(np.nan_to_num(scores / _KNEE)) * _BINS_PER_UNIT)


@dataclass(frozen=True)
class ClassCounts:
    confusion: Array  # by the actual class, and then the predicted one
    negatives: Counter[int] = field(default_factory=Counter)  # of two classes: by the score's bin
    positives: Counter[int] = field(default_factory=Counter)
    reliability: "Reliability | None" = None  # where there are probabilities

    @classmethod
    def of(cls, actual: Array, predicted: Array, scores: Array, classes: int) -> "ClassCounts":
        cells = actual.astype(int) * classes + predicted.astype(int)
        confusion = np.bincount(cells, minlength=classes**2).reshape(classes, classes)
        if classes > 2:
            return cls(confusion)
        bins = in_pieces(_bins_of, scores).astype(int)
        least = bins.min(initial=0)
        counts = np.bincount(2 * (bins - least) + (actual == 1))
        sides = (counts[k::2] for k in (0, 1))
        met = ({int(b + least): int(side[b]) for b in np.flatnonzero(side)} for side in sides)
        negatives, positives = map(Counter, met)
        return cls(confusion, negatives, positives)

    def __add__(self, other: "ClassCounts") -> "ClassCounts":
        return ClassCounts(
            self.confusion + other.confusion,
            self.negatives + other.negatives,
            self.positives + other.positives,
            self.reliability and other.reliability and self.reliability + other.reliability,
        )

    def _roc(self) -> dict[str, object]:
        if not (self.negatives and self.positives):
            return {}
        bins = sorted(self.negatives | self.positives, reverse=True)
        sides = self.negatives, self.positives
        false, true = (np.cumsum([0, *(side[b] for b in bins)]) / side.total() for side in sides)
        shown = np.unique(
            np.searchsorted(false + true, np.linspace(0, 2, _ROC_POINTS)).clip(max=len(bins))
        )
        curve = np.column_stack([false, true])[shown]
        return {"auc": float(np.trapezoid(true, false)), "roc": curve.round(4).tolist()}

    def figures(self, classes: Sequence[object]) -> dict[str, Any]:
        """Return the summary's metrics, in which every row counts alike, but for `reliability`.

        Of two classes, precision and recall are the positive one's.
        """
        actual, predicted = self.confusion.sum(axis=1), self.confusion.sum(axis=0)
        with np.errstate(all="ignore"):
            shares = {"precision": predicted, "recall": actual}
            by_class = {
                name: (self.confusion.diagonal() / n).tolist() for name, n in shares.items()
            }
        labels = list(map(str, classes))
        rates = {
            name: each[1] if len(labels) == 2 else dict(zip(labels, each, strict=True))
            for name, each in by_class.items()
        }
        majority = float(actual.max() / max(actual.sum(), 1))
        found = {"majority_rate": majority, "confusion": self.confusion.tolist()}
        reliability = self.reliability.figures() if self.reliability else {}
        return found | rates | self._roc() | reliability


@dataclass(frozen=True)
class Reliability:
    """How good some probabilities are: their summed losses, and how often they came true.

    Of two classes, the positive one's probability is binned. Of more, the likeliest one's is.
    """

    losses: Array  # the log loss and Brier's, as scikit-learn defines them
    totals: Array  # each class's weight
    bins: Array  # by bin: its rows, their weight, and the weighted probabilities and outcomes

    @classmethod
    def of(cls, probabilities: Array, actual: Array, weights: Array) -> "Reliability":
        actual, classes = actual.astype(np.intp), probabilities.shape[1]
        right = probabilities[np.arange(len(actual)), actual]
        if classes == 2:
            stated, came_true, squares = probabilities[:, 1], actual, (1 - right) ** 2
        else:
            stated, came_true = probabilities.max(axis=1), probabilities.argmax(axis=1) == actual
            squares = np.einsum("ij,ij->i", probabilities, probabilities) - 2 * right + 1
        losses = np.array([-weights @ np.log(right.clip(min=EPS)), weights @ squares])
        places = _BIN_OF_PERCENT[np.nan_to_num(100 * stated).astype(np.intp)]
        parts = None, weights, weights * stated, weights * came_true
        bins = np.array([np.bincount(places, part, len(_PERCENTS)) for part in parts], float)
        return cls(losses, np.bincount(actual, weights, classes), bins.T)

    def __add__(self, other: "Reliability") -> "Reliability":
        return Reliability(
            self.losses + other.losses, self.totals + other.totals, self.bins + other.bins
        )

    def _curve(self) -> dict[str, list[float]]:
        """Join each bin that has too few rows to the next, and the last to the one before."""
        joined = [np.zeros(self.bins.shape[1])]
        for sums in self.bins:
            if joined[-1][0] < _LEAST_CALIBRATED:
                joined[-1] = joined[-1] + sums
            else:
                joined.append(sums)
        if len(joined) > 1 and joined[-1][0] < _LEAST_CALIBRATED:
            joined[-2:] = [joined[-2] + joined[-1]]
        rows, weight, stated, came_true = np.transpose(joined)
        return {
            "rows": rows.astype(int).tolist(),
            "predicted": (stated / weight).tolist(),
            "actual": (came_true / weight).tolist(),
        }

    def figures(self) -> dict[str, object]:
        """Return the summary's metrics. The baseline gives every row the classes' shares."""
        weight = self.totals.sum()
        if not weight:
            return {}
        log_loss, brier = (self.losses / weight).tolist()
        return {
            "log_loss": log_loss,
            "baseline_log_loss": float(scipy.special.entr(self.totals / weight).sum()),
            "brier": brier,
            "calibration": self._curve(),
        }


def single_class_warning(figures: dict[str, Any], classes: Sequence[object]) -> str | None:
    confusion = np.array(figures["confusion"])
    chosen = np.flatnonzero(confusion.sum(axis=0))
    if len(chosen) != 1 or np.count_nonzero(confusion.sum(axis=1)) < 2:
        return None
    return (
        f'The model predicts "{classes[chosen[0]]}" for every row, so its accuracy is only that '
        "class's share. Try --class-weight balanced, or other columns."
    )


def fit_bins(predicted: Array, y: Array, mean: float, deviation: float) -> Array:
    """Count the rows in each bin of the predictions p, and sum their p, y − p and (y − p)²."""
    places = ((predicted - mean) / (deviation or 1.0) / _FIT_REACH + 1) * FIT_BINS / 2
    bins = np.nan_to_num(places).clip(0, FIT_BINS - 1).astype(int)
    residuals = y - predicted
    parts = None, predicted, residuals, residuals**2
    return np.array([np.bincount(bins, part, FIT_BINS) for part in parts], float)


def binned_figures(sums: Array) -> dict[str, list[float]]:
    rows, predicted, residual, squares = sums[:, sums[0] >= _LEAST_BIN]
    deviation = np.sqrt(np.maximum(squares / rows - (residual / rows) ** 2, 0))
    columns = rows, predicted / rows, residual / rows, deviation
    names = "rows", "predicted", "residual", "deviation"
    return {name: column.tolist() for name, column in zip(names, columns, strict=True)}
