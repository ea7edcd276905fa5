"""Which solver fits which model, and what it has the agents accumulate from their rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from rayopt.linear.labels import with_classes
from rayopt.linear.least_squares.absorbing import absorb
from rayopt.linear.least_squares.categories import by_categories
from rayopt.linear.least_squares.direct import (
    DirectSolver,
    ExactFit,
    Setting,
    merged,
    solve_factor,
    solve_gram,
)
from rayopt.linear.least_squares.groups import GroupSums, GroupTotals
from rayopt.linear.least_squares.penalised import FactorSums, Folds, solve_folds
from rayopt.linear.options import ModelOptions
from rayopt.linear.penalty import Tuning
from rayopt.linear.rows import (
    Accumulator,
    Adapted,
    Contents,
    KeptRows,
    Layout,
    Rows,
    reserve_for_classes,
)
from rayopt.linear.solvers import prepare_iteration
from rayopt.linear.training import Prepared, Training
from rayopt.linear.validation import Draw, prepare_tuned
from rayopt.losses.squared import Squared
from rayopt.methods.base import Method
from rayopt.numerics.arrays import DENSE_LIMIT, Array
from rayopt.numerics.design import Design
from rayopt.numerics.factor import SPARSE_LIMIT
from rayopt.numerics.gram import Gram, GramSums
from rayopt.numerics.levels import LevelSums, LevelTotals
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds

Held = TypeVar("Held")
_GRAM_FROM = 256  # dense columns, from which a factor for each block costs more than one at the end
_MOST_TUNED = 2000  # columns; past this, a factor for each fold costs more than passes over rows
# Work is counted in products of two sparse entries.
_NO_TIME = 2e8  # such products take a second or so
_DENSE_SPEED = 200  # a dense factorisation of d columns takes as long as d³ over this many
_USUAL_ITERATIONS = 300  # of conjugate gradients, each of which takes one for every stored entry


@dataclass(frozen=True)
class Approach(ABC, Generic[Held]):
    """A way to fit: what each agent keeps of its rows, and the solver that works from that."""

    options: ModelOptions
    tuning: Tuning | None
    layout: Layout
    direct: int  # the most columns for which the method would solve from sums; 0 if it cannot

    @abstractmethod
    def accumulator(self) -> Accumulator[Held]: ...

    @abstractmethod
    def prepare(self, training: Training[Held]) -> Rounds[Prepared]: ...

    def accumulated(self, contents: Contents) -> list[Held]:
        """Return what each agent keeps from another pass over its rows."""

        def of_agent(again: Callable[[], Iterable[Rows]]) -> Held:
            accumulator = self.accumulator()
            for rows in again():
                accumulator.add(rows)
            return accumulator.finished()

        return in_threads(of_agent, contents.again)

    def _setting(self, training: Training[object]) -> Setting:
        wanted = training.size <= self.options.most_in_covariance
        return Setting(training.penalty, training.intercept, training.method.goal.tol, None, wanted)

    def _draw(self) -> Draw | None:
        tuning = self.tuning
        return (
            Draw(tuning.folds, tuning.seed, self.layout.rows)
            if tuning and tuning.folds > 1
            else None
        )

    def _iterate(self, training: Training[object]) -> Rounds[Prepared]:
        return prepare_tuned(training, self.tuning) if self.tuning else prepare_iteration(training)


def _directly(
    training: Training[object], setting: Setting, solve: Callable[[], Rounds[ExactFit]] | ExactFit
) -> Prepared:
    solver = DirectSolver(
        training.team, solve, training.contents.again, setting, training.method.goal
    )
    return Prepared(training, lambda positive, start: solver, solver)


def _entries_by_row(X: Design) -> Array:
    return np.concatenate([np.diff(piece.tocsr().indptr) for _, piece in X.pieces()], dtype=float)


class FromRows(Approach[Rows]):
    """Any loss, penalty and method. Sparse least squares is still direct, where that is cheaper."""

    def accumulator(self) -> KeptRows:
        return KeptRows(self.layout)

    def _sparse_fit(self, training: Training[Rows]) -> Rounds[ExactFit | None]:
        counts = [_entries_by_row(rows.X) for rows in training.held]
        entries, products = yield from training.team.sum(
            np.array([[c.sum(), c @ c] for c in counts])
        )
        if products + training.width**3 / _DENSE_SPEED >= max(
            _USUAL_ITERATIONS * entries, _NO_TIME
        ):
            return None
        grams = in_threads(lambda rows: Gram.of_sparse(rows.X, rows.y, rows.weights), training.held)
        solve = partial(solve_gram, self._setting(training), True)
        return (yield from merged(training.team, grams, solve))

    def prepare(self, training: Training[Rows]) -> Rounds[Prepared]:
        if training.loss.classifies:
            training = yield from with_classes(training, self.options)
            reserve_for_classes(training.held, len(training.classes))
        squared = isinstance(training.loss, Squared) and not self.tuning
        if squared and self.layout.sparse and training.width <= self.direct:
            fit = yield from self._sparse_fit(training)
            if fit is not None:
                return _directly(training, self._setting(training), fit)
        return (yield from self._iterate(training))


class FromFactors(Approach[Folds]):
    """Narrow least squares. Over a network, an agent's factor stands in for its rows."""

    def accumulator(self) -> FactorSums:
        return FactorSums(self.layout.width, self._draw())

    def solved(self, training: Training[Folds], setting: Setting) -> Prepared:
        sums: Any = training.held
        solve: Callable[[Any], ExactFit] = partial(solve_factor, setting)
        if self.tuning:
            solve = partial(solve_folds, setting, self.tuning)
        else:
            sums = [folds.without(None) for folds in training.held]
        return _directly(training, setting, partial(merged, training.team, sums, solve))

    def prepare(self, training: Training[Folds]) -> Rounds[Prepared]:
        if training.method.merges:
            return self.solved(training, self._setting(training))
        factors: Any = [folds.without(None) for folds in training.held]
        return (yield from self._iterate(replace(training, held=factors)))


class FromGram(Approach[Gram]):
    """Wide, dense least squares."""

    def accumulator(self) -> Accumulator[Gram]:
        sums = GramSums(self.layout.width)
        return Adapted(lambda rows: sums.add(rows.X.toarray(), rows.y, rows.weights), sums.total)

    def prepare(self, training: Training[Gram]) -> Rounds[Prepared]:
        tall, setting = training.contents.rows > training.width, self._setting(training)
        if tall or training.penalty.ridge:
            fit = yield from merged(
                training.team, training.held, partial(solve_gram, setting, False)
            )
            if fit is not None:
                return _directly(training, setting, fit)
        # A Gram matrix cannot tell the columns apart: read again, for QR if the rows allow it.
        kind = FromFactors if tall or training.width < DENSE_LIMIT else FromRows
        approach: Approach[Any] = kind(self.options, None, self.layout, 0)
        held = approach.accumulated(training.contents)
        return (yield from approach.prepare(replace(training, held=held)))


class FromLevels(Approach[LevelTotals]):
    """Least squares on categories with many levels, which stay codes."""

    def accumulator(self) -> Accumulator[LevelTotals]:
        assert self.layout.coding is not None
        sums: Any = LevelSums(self.layout.coding)
        return Adapted(lambda rows: sums.add(rows.X, rows.y, rows.weights), sums.totals)

    def prepare(self, training: Training[LevelTotals]) -> Rounds[Prepared]:
        assert self.layout.coding is not None
        setting, passes = self._setting(training), training.contents.again
        fit = yield from by_categories(
            training.team, training.held, self.layout.coding, passes, setting
        )
        return _directly(training, setting, fit)


class FromGroups(Approach[GroupTotals]):
    """Least squares with absorbed effects: a second pass gives the factors of what they leave."""

    def accumulator(self) -> GroupSums:
        return GroupSums(self.layout.width)

    def prepare(self, training: Training[GroupTotals]) -> Rounds[Prepared]:
        absorbed, folds = yield from absorb(training, self._draw())
        left: Training[Any] = training
        left = replace(left, held=folds)
        setting = replace(self._setting(left), demeaned=absorbed.within.demeaned)
        return replace(FromFactors(**vars(self)).solved(left, setting), absorbed=absorbed)


def approach_for(
    options: ModelOptions, tuning: Tuning | None, method: Method, direct: int, layout: Layout
) -> Approach[Any]:
    """The approach whose agents keep the least. `direct` is what memory allows a direct solve."""
    direct = direct if method.merges and options.bounds is None else 0  # bounds need a factor
    coding, width = layout.coding, layout.width
    narrow = width <= (SPARSE_LIMIT if layout.sparse else DENSE_LIMIT - 1)
    kind: type[Approach[Any]]
    if options.absorbs:
        kind = FromGroups
    elif not isinstance(options.loss_function, Squared) or method.needs_rows:
        kind = FromRows
    elif tuning and method.merges:
        kind = FromFactors if width <= _MOST_TUNED else FromRows
    elif tuning and tuning.folds > 1:
        kind = FromRows
    elif direct and coding and width - max(coding.sizes) < direct:
        kind = FromLevels
    elif not (coding or layout.sparse) and _GRAM_FROM <= width <= direct:
        kind = FromGram
    else:
        kind = FromFactors if narrow else FromRows
    return kind(options, tuning, layout, direct)
