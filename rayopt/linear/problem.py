"""A linear model as the runtime runs it: minimise Σ weight·loss(w·x + b, y) + penalty(w)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rayopt.constraints import Box
from rayopt.linear.approaches import Approach, approach_for
from rayopt.linear.capacity import DirectLimits, agreed_limits
from rayopt.linear.conclusion import conclude, conclude_several
from rayopt.linear.kernels.landmarks import LEAST_ROWS
from rayopt.linear.kernels.mapping import agree_on_features, as_features
from rayopt.linear.least_squares.penalised import Folds
from rayopt.linear.options import ModelOptions
from rayopt.linear.penalty import Penalty, Tuning
from rayopt.linear.rows import Contents, KeptRows, Layout, Reader, Rows, allowances_of
from rayopt.linear.training import Prepared, Training
from rayopt.losses.squared import Squared
from rayopt.methods.base import Method, Outcome
from rayopt.methods.routine import Loaded, Problem
from rayopt.numerics.allowance import default_allowance
from rayopt.numerics.arrays import DENSE_LIMIT
from rayopt.numerics.spill import Allowance, is_in_memory, spill_folder
from rayopt.results.summary.text import size
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Aim, Noted
from rayopt.runtime.rounds.state import Packed

EXACT_GAP = 1e-6  # an SVM's default duality gap under newton with a d×d factor
LOOSE_GAP = 1e-3  # and under the methods to which each further digit costs many rounds
WIDE_KERNEL_GAP = 3e-2  # the landmarks leave a kernel's objective further from the exact one
_BESIDE_FEATURES = 0.25  # of an allowance: the share of the table's own rows, which are seldom read


def penalty_of(options: ModelOptions) -> Penalty:
    if options.loss_function.is_svm:
        return Penalty(1.0)
    if options.tuned:
        return Penalty()
    return Penalty(
        float(options.ridge or 0.0), None if options.bounds is None else Box(*options.bounds)
    )


def tuning_of(options: ModelOptions, seed: int) -> Tuning | None:
    if not options.tuned:
        return None
    folds = options.fold_count if options.automatic else 1
    ridge, lasso, C = options.ridge or 0.0, options.lasso or 0.0, options.C or 1.0
    return Tuning(ridge, lasso, C, options.units == "standard", folds, seed)


def _from_format_2(prepared: Prepared, state: dict[str, Any]) -> dict[str, Any] | None:
    """Upgrade a solver's state from a checkpoint of format 2; None if it is of no use.

    That format drew other folds, and scaled a multinomial's columns without centring them.
    """
    training = prepared.training
    if prepared.cv is not None:
        return None
    if not training.joint_classes:
        return state
    if not training.method.merges:
        return None
    if training.penalty.lasso and not training.intercept:  # its columns are not centred now either
        return state
    T = training.coordinates(training.columns.moments, training.penalty.ridge, scaled=True)
    T = T.tiled(training.contrasts.shape[1])
    return state | {"z": T.locate(state["z"] * T.scale)}


def _note_spills(team: Team, parts: Iterable[Allowance], allowance: int) -> None:
    """Say so if any of these `parts` of the agents' allowances has been too small."""
    if not any(part.has_spilled for part in parts):
        return
    folder = spill_folder()
    note = (
        f"Rows past an agent's memory allowance of {size(allowance)} were spilled to "
        f"temporary files in {folder}. That takes time, and leaves the model as it is. "
    )
    if is_in_memory(folder):
        note += "But that folder is itself in memory: set TMPDIR to one on a disk."
    else:
        note += "--memory sets the allowance."
    team.report(Noted(note))


@dataclass(frozen=True)
class LinearProblem(Problem):
    options: ModelOptions
    reader: Reader
    default_tol: bool
    seed: int
    more_targets: int = 0  # of the rows' last columns, each to be fitted as the target is
    allowance: int | None = None  # each agent's bytes; by default, a share of its node's
    limits: DirectLimits | None = None  # None until the workers have looked at their nodes

    @property
    def shares(self) -> str:
        kernel = self.options.kernel
        if kernel is None or not isinstance(kernel.landmarks, int | np.integer | None):
            return ""
        return f"; once, for the landmarks, means of {LEAST_ROWS} or more of an agent's rows"

    def keeping(self, choices: Packed) -> "LinearProblem":
        return replace(self, limits=DirectLimits(**choices)) if choices else self

    def _allowance(self, team: Team) -> int:
        return self.allowance or default_allowance(len(team))

    def _limits(self, team: Team, method: Method) -> Rounds[DirectLimits]:
        if self.limits is not None:
            return self.limits
        squared = isinstance(self.options.loss_function, Squared)
        # With several targets, only factors and rows can be cut up.
        if self.more_targets or not (squared and method.merges):
            return DirectLimits()
        return (yield from agreed_limits(team))

    def _gap(self, method: Method, width: int) -> float:
        """Return the duality gap at which an SVM of so many columns stops."""
        if not self.default_tol:
            return method.goal.tol
        narrow = width + bool(self.options.intercept) <= DENSE_LIMIT
        if self.options.kernel:
            return LOOSE_GAP if narrow else WIDE_KERNEL_GAP
        return EXACT_GAP if method.merges and narrow else LOOSE_GAP

    def _features(
        self,
        team: Team,
        sources: Sequence[Any],
        method: Method,
        choose: Callable[[Layout], Approach[Any]],
        allowance: int,
    ) -> Rounds[tuple[Contents, list[Any]]]:
        """Read the rows, and accumulate their kernel features in their place."""
        options, loss = self.options, self.options.loss_function
        assert options.kernel is not None
        for_rows = int(_BESIDE_FEATURES * allowance)
        with team.reading():
            table, rows = yield from self.reader.read(
                team, sources, KeptRows, options.folded, for_rows
            )
        _note_spills(team, allowances_of(rows), allowance)
        gap = self._gap(method, 0) if loss.is_svm else 0.0
        features = yield from agree_on_features(
            team, options.kernel, table, rows, classifies=loss.classifies, gap=gap, seed=self.seed
        )
        contents = as_features(features, options.kernel, table, rows, gap, by_class=loss.is_svm)
        contents.layout = contents.layout._replace(allowance=allowance - for_rows)
        return contents, choose(contents.layout).accumulated(contents)

    def _read(
        self, team: Team, sources: Sequence[Any], method: Method, limits: DirectLimits
    ) -> Rounds[tuple[Approach[Any], Training[Any]]]:
        options, loss = self.options, self.options.loss_function
        tuning = tuning_of(options, self.seed)

        def choose(layout: Layout) -> Approach[Any]:
            return approach_for(options, tuning, method, limits.of(layout), layout)

        allowance = self._allowance(team)
        if options.kernel:
            contents, held = yield from self._features(team, sources, method, choose, allowance)
        else:
            with team.reading():
                contents, held = yield from self.reader.read(
                    team,
                    sources,
                    lambda layout: choose(layout).accumulator(),
                    options.folded,
                    allowance,
                )
        intercept = bool(options.intercept)
        if loss.is_svm:
            method = method.with_tol(self._gap(method, len(contents.columns)))
        penalty = penalty_of(options)
        width = len(contents.columns) - self.more_targets
        penalty.limits(width)  # which refuses bounds for another number of columns
        return choose(contents.layout), Training(
            team, method, loss, penalty, intercept, contents, held
        )

    def load(self, team: Team, sources: Sequence[Any], method: Method) -> Rounds[Loaded]:
        limits = yield from self._limits(team, method)
        approach, training = yield from self._read(team, sources, method, limits)
        digests = training.contents.digests
        if self.more_targets:
            fits = []
            for target in range(self.more_targets + 1):
                fits.append(
                    (yield from approach.prepare(_for_target(training, self.more_targets, target)))
                )
            solvers = [partial(fit.solver, None, None) for fit in fits]
            return Loaded(solvers, digests, partial(conclude_several, fits))
        allowances = allowances_of(training.rows)
        prepared = yield from approach.prepare(training)
        if method.live and prepared.cv:
            # A live cross-validation need not choose alike twice, and a snapshot is of one penalty.
            digests = [f"{digest} {prepared.cv['chosen']!r}" for digest in digests]

        def concluded(outcomes: list[Outcome]) -> Rounds[None]:
            yield from conclude(prepared, self.options, outcomes, seed=self.seed)
            _note_spills(team, allowances, self._allowance(team))

        return Loaded(
            [partial(prepared.solver_from, k, {}) for k in range(len(prepared.training.contests))],
            digests,
            concluded,
            team.traffic.rounds if prepared.cv else 0,
            partial(_from_format_2, prepared),
            choices=limits._asdict(),
            aim=_aim(prepared.training),
        )


def _aim(training: Training[object]) -> Aim | None:
    goal = training.method.goal
    if not training.loss.is_svm:
        return None
    plural = "pairs of classes" if training.paired else "classes"
    return Aim(len(training.contests), goal.tol, bool(goal.until), "gap", plural)


def _rows_for(width: int, target: int, rows: Rows) -> Rows:
    column = slice(width + target - 1, width + target)
    y = rows.X.columns(column).toarray()[:, 0] if target else rows.y
    return Rows(rows.X.columns(slice(width)), y, rows.weights)


def _pass_for(width: int, target: int, again: Callable[[], Iterable[Rows]]) -> Iterator[Rows]:
    return (_rows_for(width, target, rows) for rows in again())


def _for_target(whole: Training[Rows | Folds], others: int, target: int) -> Training[Any]:
    """The fit of one of several targets, the others of which are the rows' last columns."""
    contents, width = whole.contents, whole.width - others

    def cut(held: Rows | Folds) -> Rows | Folds:
        if isinstance(held, Rows):
            return _rows_for(width, target, held)
        column = width + target - 1 if target else -1
        return Folds((held.without(None).of_columns(np.arange(width), np.ones(width), column),))

    encoding = contents.encoding
    if encoding is not None:
        terms = None if encoding.terms is None else encoding.terms[:-others]
        encoding = replace(encoding, features=encoding.features[:-others], terms=terms)
    again = [partial(_pass_for, width, target, rows) for rows in contents.again]
    contents = replace(contents, columns=contents.columns[:width], encoding=encoding, again=again)
    return replace(whole, contents=contents, held=list(map(cut, whole.held)))
