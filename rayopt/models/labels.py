"""The classes of a target, agreed among the agents, and what each class weighs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rayopt.arrays import Array
from rayopt.data.columns.values import level_text
from rayopt.data.limits import MAX_CLASSES
from rayopt.data.rows import Contents
from rayopt.errors import InputError, listing, suggestion
from rayopt.models.options import ClassWeight

# More different numbers than this are a quantity, not classes; fewer will do in a very small table.
_MOST_NUMBERS, _ALWAYS_CLASSES = 30, 10


def class_totals(y: Array, weights: Array | None) -> dict[float, float]:
    """Each label's total weight; cut short where there are too many for classes."""
    labels = np.unique(y)
    totals = np.bincount(np.searchsorted(labels, y), weights, len(labels))
    return dict(zip(labels[: MAX_CLASSES + 1].tolist(), totals.tolist(), strict=False))


def pooled(a: dict[float, float], b: dict[float, float]) -> dict[float, float]:
    totals = Counter(a)
    totals.update(b)
    return dict(sorted(totals.items())[: MAX_CLASSES + 1])


def _label_of(text: str) -> Any:
    """A label as JSON shows it: a number if it is written as one."""
    try:
        number = float(text)
    except ValueError:
        return text
    if level_text(number) != text or not np.isfinite(number):
        return text
    return int(number) if number.is_integer() else number


def labels_of(names: list[str]) -> list[Any]:
    """The classes as JSON shows them: numbers if all of them are."""
    labels = [_label_of(name) for name in names]
    return names if any(isinstance(label, str) for label in labels) else labels


def class_names(totals: dict[float, float], contents: Contents[Any]) -> list[str]:
    """The classes as text, in order. A target that cannot be classes is refused."""
    values = sorted(totals)
    target = f'The target "{contents.target}"' if contents.target else "The target"
    if contents.levels is None and len(values) > 2:
        whole = all(float(value).is_integer() for value in values)
        # A table's column can be declared categorical; a libsvm file's labels cannot.
        most = _MOST_NUMBERS
        if not contents.target:
            most = max(most, min(contents.rows // _ALWAYS_CLASSES, MAX_CLASSES))
        if not whole or len(values) > min(most, max(_ALWAYS_CLASSES, contents.rows // 2)):
            count = f"over {MAX_CLASSES:,}" if len(values) > MAX_CLASSES else len(values)
            declare = " If they are classes, pass it to --categorical." if contents.target else ""
            raise InputError(
                f"{target} looks continuous: it has {count} different numbers. A classifier "
                f"predicts classes; for a number, use `rayopt lstsq`.{declare}"
            )
    names = [contents.levels[int(v)] if contents.levels else level_text(float(v)) for v in values]
    weighted = [name for name, value in zip(names, values, strict=True) if totals[value] > 0]
    if len(weighted) < 2 and contents.facts.get("rows_left_out"):
        raise InputError(
            f"{target} has only one class ({listing(weighted)}) once "
            f"{contents.facts['rows_left_out']:,} rows are left out for missing values, in: "
            f"{listing(contents.facts['missing'])}. Fill the gaps in, or --drop those columns."
        )
    if len(weighted) < 2:
        raise InputError(
            f"{target} has only one class ({listing(weighted) or 'every weight is zero'}), and a "
            "classifier needs rows of at least two classes."
        )
    return names


def class_weights(setting: ClassWeight, names: Sequence[str], totals: Array) -> Array:
    if setting == "balanced":
        return totals.sum() / (np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf))
    weights = np.ones(len(names))
    for label, weight in (setting if isinstance(setting, Mapping) else {}).items():
        name = level_text(float(label)) if isinstance(label, float) else str(label).strip()
        if name not in names:
            raise InputError(
                f'A class weight is given for "{name}", which is no class. '
                f"{suggestion(name, names)}"
            )
        weights[names.index(name)] = weight
    if np.count_nonzero(weights * totals) < 2:
        raise InputError(
            "The class weights leave only one class. A classifier needs at least two classes."
        )
    return weights
