"""A stored model applied to files or a frame, part by part, in the rows' order."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from rayopt.data.columns.batch import Batch, Header
from rayopt.data.columns.cells import Cells
from rayopt.data.columns.profile import Profile
from rayopt.data.columns.spelling import UNSEEN
from rayopt.data.formats.libsvm import Libsvm, with_columns
from rayopt.data.formats.table import Scan, Table
from rayopt.data.options import ReadOptions
from rayopt.data.sources.shard import Part
from rayopt.errors import InputError, listing, suggestion
from rayopt.linear.encoding.encoding import Encoding
from rayopt.linear.encoding.kinds import date_order
from rayopt.linear.encoding.selection import COMBINED, require_readable
from rayopt.linear.metrics import ClassCounts, Reliability
from rayopt.linear.rows import Rows
from rayopt.linear.sources.base import TaskRunner
from rayopt.linear.stored import Label, StoredModel, chosen_classes
from rayopt.numerics.arrays import Array
from rayopt.numerics.design import SparseDesign
from rayopt.numerics.moments import Moments

Found = TypeVar("Found")
_NAMED_LEVELS = 8  # unseen levels of a column that a warning spells out


@dataclass
class Prediction:
    """What `rayopt.predict` returns.

    `values` has one entry for each input row: a number or a label, and NaN or None for a gap.
    `probabilities`, if the model gives any, has a column for each of its classes.
    """

    values: Array | None = None
    rows: int = 0
    scores: dict[str, Any] = field(default_factory=dict)  # where the files hold the target
    warnings: list[str] = field(default_factory=list)
    probabilities: Array | None = None


@dataclass
class _Tally:
    """What went wrong, and how well the rows that have a target were predicted."""

    gaps: Counter[str] = field(default_factory=Counter)
    unseen: Counter[str] = field(default_factory=Counter)
    unabsorbed: Counter[str] = field(default_factory=Counter)  # unseen, in absorbed columns
    strangers: Counter[tuple[str, str]] = field(default_factory=Counter)  # some unseen levels
    blank: int = 0  # rows with no prediction
    outside: int = 0  # libsvm values at indices that the model lacks
    strange: int = 0  # rows of a class that the model lacks
    right: int = 0
    squares: float = 0.0
    target: Moments = field(default_factory=lambda: Moments(0.0, np.zeros(1), np.zeros(1)))
    classes: list[ClassCounts] = field(default_factory=list)

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def warnings(self) -> list[str]:
        def columns(counts: Counter[str]) -> str:
            return listing(f"{name} ({count:,})" for name, count in counts.items() if count)

        remarks = [
            (
                self.blank,
                f"row has no prediction, for missing values in: {columns(self.gaps)}",
                f"rows have no prediction, for missing values in: {columns(self.gaps)}",
            ),
            (
                self.outside,
                "value has an index that training never had, and was ignored",
                "values have indices that training never had, and were ignored",
            ),
            (
                self.strange,
                "row has a label that training never had, and counts as wrong",
                "rows have a label that training never had, and count as wrong",
            ),
        ]
        found = [f"{n:,} {one if n == 1 else many}." for n, one, many in remarks if n]
        for counts, treatment in (
            (self.unseen, "treated as each column's reference level"),
            (self.unabsorbed, "given the mean effect"),
        ):
            if counts.total():
                levels = (
                    f"{name}={level}" for name, level in sorted(self.strangers) if counts[name]
                )
                found.append(
                    f"Levels unseen in training were {treatment}: {columns(counts)}. They "
                    f"include: {listing(levels)}."
                )
        return found

    def scores(self, classes: Sequence[object] | None) -> dict[str, object]:
        count, total = self.target.weight, self.target.squares[0]
        if not count:
            return {}
        if classes is not None:
            figures = reduce(operator.add, self.classes).figures(classes)
            return {"rows_scored": int(count), "accuracy": self.right / count, "metrics": figures}
        r2 = 1 - self.squares / total if total else math.nan
        return {"rows_scored": int(count), "r2": float(r2), "rmse": math.sqrt(self.squares / count)}


@dataclass
class PartPredictions:
    values: Array  # numbers, or class indices; NaN for a row with a gap
    scores: Array  # a column for each model if those were asked for, else the deciding one
    tally: _Tally
    remarks: list[str]
    kept: list[list[str | None]]  # the columns that are carried through, as text


@dataclass(frozen=True)
class _PartTask:
    part: Part
    model: StoredModel
    options: ReadOptions
    all_scores: bool
    keep: Sequence[str]
    scans: Sequence[Scan] = ()  # of each part of its file

    def checked(self) -> Table:
        table = self.part.open(self.options, column_hints(self.model))
        header = table.full_header
        require_columns(self.model, header)
        if not header.empty:
            require_readable(header, [header.require(name, "--keep") for name in self.keep])
        return table

    def located(self) -> Part:
        table = self.part.open(self.options, column_hints(self.model))
        self.part.span = table.span(self.part.index, self.part.count, self.scans)
        return self.part


def column_hints(model: StoredModel) -> list[str]:
    encoding = model.encoding
    return (
        [*(column.name for column in encoding.used), *_absorbed_columns(encoding)]
        if encoding
        else []
    )


def _absorbed_columns(encoding: Encoding) -> list[str]:
    return [column for name in encoding.absorbed for column in encoding.columns_of(name)]


def _lacking(encoding: Encoding, header: Header, names: Sequence[str]) -> list[str]:
    """Return the columns that the file lacks.

    A like name stands in, unless the training table had two columns that differed only so.
    """
    columns = [*encoding.used, *encoding.keyed]
    exact = {column.name for column in columns if column.exact}
    known = Header("", tuple({column.name: None for column in columns}))
    return [
        name
        for name in dict.fromkeys(names)
        if not header.find(name, name in exact or len(known.like(name)) > 1)
    ]


def require_columns(model: StoredModel, header: Header) -> None:
    if header.empty:
        return
    if header.libsvm != (model.encoding is None):
        trained = "a table with named columns" if model.encoding else "libsvm data"
        raise InputError(f"The model was fitted to {trained}, and {header.file} is not that.")
    encoding = model.encoding
    if encoding is None:
        return
    needed = [column.name for column in [*encoding.features, *filter(None, [encoding.offset])]]
    needed += _absorbed_columns(encoding)
    lacking = _lacking(encoding, header, needed)
    if lacking:
        quoted = listing(f'"{name}"' for name in lacking)
        raise InputError(
            f"{header.file} has no column {quoted}, which the model needs. "
            + _instead(header, lacking[0])
        )
    require_readable(header, needed)


def _instead(header: Header, name: str) -> str:
    if header.like(name):
        return f'In training, "{header.like(name)[0]}" would have been another column than that.'
    return suggestion(name, header.names)


def _scan(task: _PartTask) -> Scan:
    return task.checked().scan(task.part.index, task.part.count)


def _dated(encoding: Encoding | None) -> list[str]:
    return [c.name for c in encoding.features if c.kind == "date"] if encoding else []


def _profile_dates(task: _PartTask) -> dict[str, Profile]:
    profiles = {name: Profile() for name in _dated(task.model.encoding)}
    for batch in task.located().batches(list(profiles), ()):
        for name, profile in profiles.items():
            profile.observe(batch.cells[name], False, task.options.date_order is not None)
    return profiles


def _target(model: StoredModel, batch: Batch) -> Array:
    """Each row's y, or the index of its class; NaN for a gap."""
    encoding = model.encoding
    assert encoding is not None
    if model.classes is not None and encoding.response is None:
        as_levels = replace(encoding.target, kind="category", levels=model.labels)
        if encoding.target.kind == "number" and encoding.target.holds:
            as_levels.holds = "number"
        return as_levels.read(batch, "label")
    y = encoding.responses([column.read(batch, "target") for column in encoding.targets])
    y = np.where(np.isfinite(y), y, np.nan)
    return y if model.classes is None else _class_indices(model.classes, y)


def _class_indices(classes: Sequence[Label], y: Array) -> Array:
    """Return each y's index among classes that are numbers."""
    indices = np.where(np.isnan(y), np.nan, UNSEEN)
    for k, label in enumerate(classes):
        indices[y == float(label)] = k
    return indices


def _as_text(cells: Cells) -> list[str | None]:
    assert cells.raw is not None
    return cells.raw.cast(pa.string()).to_pylist()


def _name_unseen(column: str, cells: Sequence[Cells], unseen: Array, tally: _Tally) -> int:
    """Record some of a column's unseen levels, and count the rows that have any."""
    rows = np.flatnonzero(unseen)
    if len(rows) and sum(name == column for name, _ in tally.strangers) < _NAMED_LEVELS:
        named = [
            [levels[k] for k in codes] for levels, codes in (c.take(rows).levels() for c in cells)
        ]
        distinct = sorted(set(map(COMBINED.join, zip(*named, strict=True))))
        tally.strangers.update((column, level) for level in distinct[:_NAMED_LEVELS])
    return len(rows)


def _absorbed(model: StoredModel, batch: Batch, tally: _Tally) -> Array:
    """The sum of each row's effects; NaN where it has a gap."""
    total = np.zeros(batch.rows)
    for effects in model.effects:
        assert model.encoding is not None
        name = effects.column
        cells = [batch.cells[column] for column in model.encoding.columns_of(name)]
        values, unseen = effects.of(cells)
        gaps = np.logical_or.reduce([column.unlabelled for column in cells])
        total += np.where(gaps, np.nan, values)
        tally.gaps[name] += int(gaps.sum())
        tally.unabsorbed[name] += _name_unseen(name, cells, unseen & ~gaps, tally)
    return total


def _table_blocks(task: _PartTask, tally: _Tally, kept: list[list[str | None]]) -> Iterator[Rows]:
    """Yield a table's rows. One with a gap has no weight, and one with no target a y of NaN."""
    part, model, encoding = task.part, task.model, task.model.encoding
    assert encoding is not None and part.table is not None
    targets = encoding.targets
    if _lacking(encoding, part.table.full_header, [column.name for column in targets]):
        targets = []
    inputs = [*encoding.features, *filter(None, [encoding.offset])]
    keys = [*task.keep, *_absorbed_columns(encoding)]
    text = [*(column.name for column in inputs + targets if column.kind == "category"), *keys]
    text += [column.name for column in targets] if model.classes else []
    names = [*(column.name for column in inputs + targets), *keys]
    for batch in part.batches(names, text, blank_rows=True):
        for cells, name in zip(kept, task.keep, strict=True):
            cells += _as_text(batch.cells[name])
        values = [column.read(batch, "new") for column in inputs]
        offset = _absorbed(model, batch, tally)
        complete = ~np.isnan(offset)
        gaps = {}
        for column, read in zip(inputs, values, strict=True):
            complete &= ~np.isnan(read)
            gaps[column.name] = int(np.isnan(read).sum())
            if column.kind == "category":
                texts = [batch.cells[column.name]]
                tally.unseen[column.name] += _name_unseen(column.name, texts, read == UNSEEN, tally)
        tally.gaps.update(gaps)
        offset += values.pop() if encoding.offset else 0.0
        design, offsets = encoding.derive(values)
        terms = [*encoding.terms, *encoding.offsets] if encoding.terms is not None else []
        for term, derived in zip(terms, design + offsets, strict=False):
            undefined = complete & ~np.isfinite(derived)
            complete &= ~undefined
            tally.gaps[f"{term.name}, which is undefined"] += int(undefined.sum())
        offset = np.where(complete, sum(offsets, offset), 0.0)
        y = _target(model, batch) if targets else np.full(batch.rows, np.nan)
        for rows in encoding.slices(batch.rows):
            columns = [np.where(complete[rows], column[rows], 0) for column in design]
            X = encoding.matrix(columns, rows.stop - rows.start)
            yield Rows(X, y[rows], complete[rows], offset[rows])


def _libsvm_blocks(part: Part, model: StoredModel, tally: _Tally) -> Iterator[Rows]:
    if not isinstance(part.table, Libsvm):  # it is empty
        return
    base, width = model.libsvm_base or 0, len(model.table_columns)
    for X, y, _ in part.table.blocks(part.span):
        tally.outside += int(((X.indices < base) | (X.indices >= base + width)).sum())
        if model.classes is not None:
            y = _class_indices(model.classes, y)
        yield Rows(SparseDesign(with_columns(X, base, width)), y)


def _class_counts(model: StoredModel, scores: Array, y: Array, known: Array) -> ClassCounts:
    """Judge the scores of the rows whose class is `known`. Each counts alike."""
    scores, y = scores[known], y[known]
    counts = ClassCounts.of(y, *chosen_classes(scores), len(model.classes or ()))
    if not model.gives_probabilities:
        return counts
    reliability = Reliability.of(model.probabilities(scores), y, np.ones(len(y)))
    return replace(counts, reliability=reliability)


def _predict(task: _PartTask) -> PartPredictions:
    part, model, tally = task.located(), task.model, _Tally()
    all_values = [np.zeros(0)]
    all_scores = [np.zeros((0, model.score_count if task.all_scores else 1))]
    kept: list[list[str | None]] = [[] for _ in task.keep]
    blocks = (
        _table_blocks(task, tally, kept) if model.encoding else _libsvm_blocks(part, model, tally)
    )
    for rows in blocks:
        scores, y, complete = model.scores(rows.X, rows.offset), rows.y, rows.all_weights > 0
        if model.classes is None:
            values = model.loss.inverse_link(scores[:, 0])
        else:
            values, deciding = chosen_classes(scores)
            counts = _class_counts(model, scores, y, complete & (y >= 0))
            tally.classes = [reduce(operator.add, tally.classes, counts)]
            scores = scores if task.all_scores else deciding[:, None]
        all_values.append(np.where(complete, values, np.nan))
        all_scores.append(np.where(complete[:, None], scores, np.nan))
        scored = complete & ~np.isnan(y)
        errors = values[scored] - y[scored]
        tally.blank += int((~complete).sum())
        tally.target += Moments.of(y[scored, None])
        tally.right += int((errors == 0).sum())
        tally.squares += float(errors @ errors)
        if model.classes is not None:
            tally.strange += int((y[scored] == UNSEEN).sum())
    assert part.table is not None
    remarks = [f"{part.file}: {remark}." for remark in part.table.remarks]
    remarks += part.file.remarks
    return PartPredictions(np.concatenate(all_values), np.vstack(all_scores), tally, remarks, kept)


class Predictor:
    """Applies a model to files. Iterating yields each part's predictions, and fills `outcome`."""

    def __init__(
        self,
        model: StoredModel,
        parts: Sequence[Part],
        options: ReadOptions,
        run: TaskRunner = map,
        all_scores: bool = False,
        keep: Sequence[str] = (),
    ) -> None:
        if not (np.isfinite(model.weights).all() and np.isfinite(model.intercepts).all()):
            raise InputError("The model has no usable coefficients: its run diverged.")
        self.model = model
        self.keep = keep
        self.outcome = Prediction()
        self._options = options
        self._run = run
        self._tasks = [_PartTask(part, model, options, all_scores, keep) for part in parts]
        for task in self._tasks:
            if not task.part.remote:
                task.checked()

    def _map(
        self, function: Callable[[_PartTask], Found], scans: Sequence[Sequence[Scan]]
    ) -> Iterator[Found]:
        pairs = zip(self._tasks, scans, strict=True)
        return iter(self._run(function, [replace(t, model=self.model, scans=s) for t, s in pairs]))

    def _with_date_orders(self, encoding: Encoding, scans: Sequence[Sequence[Scan]]) -> StoredModel:
        """Return the model with the order of day and month that the new files use."""
        profiles = list(self._map(_profile_dates, scans))
        features = []
        for column in encoding.features:
            if column.kind == "date":
                total = sum((part[column.name] for part in profiles), Profile())
                order = date_order(column.name, total, self._options.date_order, column.order)
                column = replace(column, order=order)
            features.append(column)
        return replace(self.model, encoding=replace(encoding, features=features))

    def __iter__(self) -> Iterator[PartPredictions]:
        found = list(self._map(_scan, [()] * len(self._tasks)))
        scans = [found[k - t.part.index :][: t.part.count] for k, t in enumerate(self._tasks)]
        if self.model.encoding and _dated(self.model.encoding):
            self.model = self._with_date_orders(self.model.encoding, scans)
        outcome, total = self.outcome, _Tally()
        for part in self._map(_predict, scans):
            total += part.tally
            outcome.rows += len(part.values)
            outcome.warnings += [r for r in part.remarks if r not in outcome.warnings]
            yield part
        outcome.warnings += total.warnings()
        outcome.scores = total.scores(self.model.classes)


def labelled(classes: Sequence[object] | None, values: Array) -> Array:
    """Turn predicted class indices into labels, and a gap into None."""
    if classes is None:
        return values
    choices = np.array([*classes, None], object)
    return choices[np.nan_to_num(values, nan=-1).astype(int)]


def reading_for(model: StoredModel, options: ReadOptions) -> ReadOptions:
    """Add the training files' spellings of a gap to the options for new files."""
    if model.encoding is None:
        return options
    return replace(
        options,
        missing_values=(*model.encoding.missing_values, *options.missing_values),
        not_missing=(*model.encoding.not_missing, *options.not_missing),
    )
