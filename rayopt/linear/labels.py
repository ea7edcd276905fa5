"""The classes of a target, agreed among the agents, and what each class weighs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from rayopt.data.columns.spelling import place_among, type_of, typed_values
from rayopt.data.columns.values import level_text
from rayopt.data.limits import MAX_CLASSES
from rayopt.errors import InputError, listing
from rayopt.linear.encoding.kinds import ALWAYS_CLASSES, MOST_NUMBERS
from rayopt.linear.options import ClassWeight, ModelOptions
from rayopt.linear.rows import Contents, Rows
from rayopt.linear.stored import Label
from rayopt.linear.training import Training
from rayopt.losses.shares import Shares
from rayopt.numerics.arrays import Array
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Noted

_SHARE_DIGITS = 1e-6  # a share may have been written with no more


def class_totals(y: Array, weights: Array | None) -> dict[float, float]:
    """Each label's total weight; cut short where there are too many for classes."""
    labels = np.unique(y)
    totals = np.bincount(np.searchsorted(labels, y), weights, len(labels))
    return dict(zip(labels[: MAX_CLASSES + 1].tolist(), totals.tolist(), strict=False))


def pooled(a: dict[float, float], b: dict[float, float]) -> dict[float, float]:
    totals = Counter(a)
    totals.update(b)
    return dict(sorted(totals.items())[: MAX_CLASSES + 1])


def labels_of(names: Sequence[str], contents: Contents) -> list[Label]:
    """The classes as JSON shows them: numbers, booleans or text."""
    encoding = contents.encoding
    spelt = encoding and encoding.target.kind == "category" and encoding.response is None
    holds = encoding.target.holds if encoding and spelt else type_of(names, ["written"])
    if holds not in ("integer", "number", "boolean"):
        return list(names)
    labels: list[Label] = []
    for label, name in zip(typed_values(names, holds), names, strict=True):
        assert isinstance(label, Label)
        whole = isinstance(label, float) and label.is_integer() and "e" not in name
        labels.append(int(label) if whole else label)
    return labels


def class_names(totals: dict[float, float], contents: Contents) -> list[str]:
    """The classes as text, in order. A target that cannot be classes is refused."""
    values = sorted(totals)
    target = f'The target "{contents.target}"' if contents.target else "The target"
    if contents.levels is None and len(values) > 2:
        whole = all(float(value).is_integer() for value in values)
        # A table's column can be declared categorical; a libsvm file's labels cannot.
        most = MOST_NUMBERS
        if not contents.target:
            most = max(most, min(contents.rows // ALWAYS_CLASSES, MAX_CLASSES))
        if not whole or len(values) > min(most, max(ALWAYS_CLASSES, contents.rows // 2)):
            count = f"over {MAX_CLASSES:,}" if len(values) > MAX_CLASSES else len(values)
            declare = " If they are classes, pass it to --categorical." if contents.target else ""
            if contents.target and values[0] >= 0 and values[-1] <= 1:
                declare += " A logistic model takes shares, with their trials as the --weight."
            raise InputError(
                f"{target} looks continuous: it has {count} different numbers. A classifier "
                f"predicts classes; for a number, use `rayopt lstsq`.{declare}"
            )
    names = [contents.levels[int(v)] if contents.levels else level_text(float(v)) for v in values]
    if len(names) < 2 and contents.facts.get("rows_left_out"):
        raise InputError(
            f"{target} has only one class ({listing(names)}) once "
            f"{contents.facts['rows_left_out']:,} rows are left out for missing values, in: "
            f"{listing(contents.facts['missing'])}. Fill the gaps in, or --drop those columns."
        )
    if len(names) < 2:
        raise InputError(
            f"{target} has only one class ({listing(names)}), and a "
            "classifier needs rows of at least two classes."
        )
    return names


def are_shares(totals: dict[float, float], contents: Contents) -> bool:
    """Whether a weighted target holds shares of successes, not classes.

    Two values could be either. They are shares if their weights make whole successes of them.
    """
    weighted = contents.encoding is not None and contents.encoding.weight is not None
    values, weights = np.array(list(totals.items())).T
    fractions = (values > 0) & (values < 1)
    if contents.levels or not (weighted and fractions.any() and values[0] >= 0 and values[-1] <= 1):
        return False
    successes = values * weights
    return len(values) != 2 or bool(np.allclose(successes, successes.round(), rtol=_SHARE_DIGITS))


def class_order(names: Sequence[str], positive: object) -> list[int]:
    """The classes' indices, with the positive one last."""
    if positive is None:
        return list(range(len(names)))
    place = place_among(names, positive, "There is no class")
    if len(names) > 2:
        raise InputError(
            f"--positive chooses between two classes, and there are {len(names)}. To set one "
            f'against the rest, put I(target == "{names[place]}") on the left of a formula.'
        )
    return [1 - place, place]


def class_weights(setting: ClassWeight, names: Sequence[str], totals: Array) -> Array:
    if setting == "balanced":
        return totals.sum() / (len(totals) * totals)
    weights = np.ones(len(names))
    for label, weight in (setting if isinstance(setting, Mapping) else {}).items():
        place = place_among(names, label, "A class weight is given, but there is no class")
        weights[place] = weight
    if np.count_nonzero(weights) < 2:
        raise InputError(
            "The class weights leave only one class. A classifier needs at least two classes."
        )
    return weights


def _count_as_weightless(team: Team, contents: Contents, held: Sequence[Rows]) -> Rounds[None]:
    """Take the rows of classes that have no weight out of the summary's count of those used."""
    counts = [np.count_nonzero(rows.all_weights) for rows in held]
    used = int((yield from team.sum(np.array(counts))))
    weightless = cast(int, contents.facts.get("rows_of_no_weight", 0)) + contents.rows - used
    contents.facts = contents.facts | {"rows": used, "rows_of_no_weight": weightless}


def with_classes(training: Training[Rows], options: ModelOptions) -> Rounds[Training[Rows]]:
    """Agree on the classes. Each row then has its class's index, and its price as a weight."""
    team, contents = training.team, training.contents
    by_agent = [class_totals(rows.y, rows.weights) for rows in training.held]
    totals = yield from team.merge(by_agent, pooled, dict)
    shares = options.kind == Shares.kind and options.loss is None and are_shares(totals, contents)
    as_classes = (options.positive, options.class_weight) != (None, None)
    if shares and as_classes and len(totals) > 2:
        raise InputError(
            f'The target "{contents.target}" holds shares, which have no classes. Leave out '
            "--positive and --class-weight."
        )
    if shares and not as_classes:
        team.announce(Noted("The target holds shares, so its weights are taken for their trials."))
        return replace(training, loss=Shares())
    names, values = class_names(totals, contents), np.array(sorted(totals))
    weights = class_weights(options.class_weight, names, np.array([totals[v] for v in values]))
    present = np.flatnonzero(weights).tolist()  # a class of no weight is absent
    order = [present[k] for k in class_order([names[k] for k in present], options.positive)]
    codes = np.zeros(len(names), np.int16)
    codes[order] = range(len(order))
    prices = weights * (1.0 if options.C in (None, "auto") else options.C)
    coded = []
    for rows in training.held:
        places = np.searchsorted(values, rows.y)
        coded.append(replace(rows.reweighted(prices[places]), y=codes[places]))
    if len(present) < len(names):
        yield from _count_as_weightless(team, contents, coded)
    classes = [names[k] for k in order]
    training = replace(training, held=coded, classes=classes, class_prices=prices[order].tolist())
    if training.joint_classes and options.bounds is not None:
        raise InputError("Bounds do not apply past two classes. Use a ridge.")
    encoding = contents.encoding
    if training.joint_classes and encoding and (encoding.offset or encoding.offsets):
        raise InputError("An offset does not apply past two classes. Make it a term instead.")
    return training
