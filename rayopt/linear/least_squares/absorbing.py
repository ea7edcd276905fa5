"""Absorbed fixed effects, by the theorem of Frisch, Waugh and Lovell.

The first pass sums by level, which gives the effects Γ of the levels D on each column and on the
target. Every later pass sees the rows less DΓ, and the fit to those has the same slopes.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rayopt.data import limits
from rayopt.errors import InputError, listing
from rayopt.linear.encoding.effects import Effects
from rayopt.linear.encoding.encoding import Encoding
from rayopt.linear.least_squares.bounds import Demeaned
from rayopt.linear.least_squares.direct import Passes, merged
from rayopt.linear.least_squares.groups import GroupTotals, LevelTable
from rayopt.linear.least_squares.penalised import FactorSums, Folds
from rayopt.linear.rows import Contents, Rows
from rayopt.linear.training import Training
from rayopt.linear.validation import Draw
from rayopt.numerics.arrays import Array
from rayopt.numerics.demeaning import demeaning, without_singletons
from rayopt.numerics.design import DenseDesign
from rayopt.numerics.moments import Moments
from rayopt.numerics.numbering import KeyIndex
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Noted, Shared, Warned

# Folds get whole levels if there are this many for each. With fewer the folds would be uneven, and
# a held-out row tells little about its large level's mean.
_LEVELS_PER_FOLD = 4
_ROUGH_EFFECT = 1e-3  # of the target's deviation: an error in a level's effect that is worth a word
_SHARED = Shared(
    "each agent's sums by absorbed level and its counts of their pairs, and a d×d factor, with "
    "the driver"
)


@dataclass(frozen=True)
class _Within:
    """The within transformation, which subtracts the absorbed effects from rows."""

    columns: list[str]
    levels: list[LevelTable]  # without their sums
    effects: list[Array]
    alive: list[Array]  # the levels that have rows once the singletons have gone
    shift: Array
    demeaned: Demeaned
    singletons: int
    explained: Array  # the columns of which nothing is left

    @cached_property
    def _indexes(self) -> list[KeyIndex]:
        return [KeyIndex(table.keys) for table in self.levels]

    def of(self, rows: Rows) -> tuple[Rows, list[Array], Array]:
        """Drop singletons and subtract the effects. Also returns the codes, and y as it was."""
        pairs = zip(self._indexes, rows.groups, strict=True)
        codes = [index.places(keys.values) for index, keys in pairs]
        if any(places.min(initial=0) < 0 for places in codes):
            raise InputError("The data changed between two passes over it. Run the fit again.")
        rows = replace(rows, groups=())
        if self.singletons:
            by_column = zip(self.alive, codes, strict=True)
            counted = np.logical_and.reduce([alive[places] for alive, places in by_column])
            rows, codes = rows.take(counted), [places[counted] for places in codes]
        left = np.empty((len(rows), len(self.shift)))
        np.subtract(rows.X.toarray(), self.shift[:-1], out=left[:, :-1])
        np.subtract(rows.y, self.shift[-1], out=left[:, -1])
        for effects, places in zip(self.effects, codes, strict=True):
            left -= effects.take(places, axis=0)
        left[:, self.explained] = 0.0
        return replace(rows, X=DenseDesign(left[:, :-1]), y=left[:, -1]), codes, rows.y

    @property
    def has_rough_effects(self) -> bool:
        """Whether the error of demeaning, were it all in the lightest level, would show there."""
        target = self.demeaned.before
        lightest = min(table.weights.min() for table in self.levels)
        error = self.demeaned.left_in[-1] / np.sqrt(lightest)
        return bool(error > _ROUGH_EFFECT * np.sqrt(target.squares[-1] / target.weight) > 0)

    def again(self, rows: Callable[[], Iterable[Rows]]) -> Iterator[Rows]:
        return (self.of(block)[0] for block in rows())


def _within(columns: list[str], totals: GroupTotals) -> _Within:
    moments = totals.moments.usable()
    for column, table in zip(columns, totals.levels, strict=True):
        if len(table.keys) > limits.MAX_ABSORBED_LEVELS:
            raise InputError(
                f'"{column}" has {len(table.keys):,} levels, past the limit of '
                f"{limits.MAX_ABSORBED_LEVELS:,} for an absorbed column. Group some of them."
            )
    counts = without_singletons([table.counts for table in totals.levels], totals.counts)
    if not counts[0].any():
        raise InputError(
            f"Every row is a singleton: the effects of {listing(columns)} fit it exactly, and "
            "leave nothing to estimate from. Absorb columns whose levels repeat."
        )
    # Singletons stay in this solve. They change no other effect, and so get one of their own.
    effects, left_in = demeaning(
        [table.weights for table in totals.levels],
        [table.sums for table in totals.levels],
        totals.weights or totals.counts,
        np.sqrt(moments.squares),
        [np.minimum(table.counts, totals.longest_sum) for table in totals.levels],
    )
    effects[0] -= moments.mean - totals.shift
    return _Within(
        columns,
        [replace(table, sums=np.zeros((len(table.keys), 0))) for table in totals.levels],
        effects,
        [by_level > 0 for by_level in counts],
        moments.mean,
        Demeaned(moments, left_in),
        int(totals.levels[0].counts.sum() - counts[0].sum()),
        np.zeros(0, int),
    )


@dataclass(frozen=True)
class _Seen:
    """What the second pass learns beside the factors."""

    target: Moments  # with its effects still in
    squares: Array  # of what is left of each column
    # For each absorbed column, the least and the greatest key of each level's clusters.
    least: list[Array]
    greatest: list[Array]

    def __add__(self, other: "_Seen") -> "_Seen":
        return _Seen(
            self.target + other.target,
            self.squares + other.squares,
            list(map(np.minimum, self.least, other.least)),
            list(map(np.maximum, self.greatest, other.greatest)),
        )

    def concluded(self) -> tuple[Moments, Array, list[bool]]:
        """The target, the squares, and whether each absorbed column is nested in some clusters."""
        pairs = zip(self.least, self.greatest, strict=True)
        return self.target, self.squares, [bool((a >= b).all(axis=1).any()) for a, b in pairs]


def _ranked_levels(
    training: Training[object], within: _Within, folds: int
) -> Rounds[tuple[int, Array] | None]:
    """Return the absorbed column whose levels go into the folds whole, and each level's position.

    Rows of one level share its mean, so a row that is held out would otherwise inform the fit.
    Levels are ranked by their first rows, so that neither their names nor the agents matter.
    """
    counts = [int(alive.sum()) for alive in within.alive]
    finest = int(np.argmax(counts))
    if counts[finest] < _LEVELS_PER_FOLD * folds:
        return None

    def first_rows(again: Callable[[], Iterable[Rows]]) -> Array:
        first = np.full(len(within.alive[finest]), np.iinfo(np.int64).max)
        for left, codes, _ in map(within.of, again()):
            assert left.positions is not None
            np.minimum.at(first, codes[finest], left.positions)
        return first

    found = in_threads(first_rows, training.contents.again)
    size = sum(first.nbytes for first in found)
    order = yield from training.team.merge(found, np.minimum, np.argsort, size)
    return finest, np.argsort(order)


def _second_pass(
    within: _Within,
    contents: Contents,
    draw: Draw | None,
    ranked: tuple[int, Array] | None,
    agent: int,
) -> tuple[Folds, _Seen]:
    assert contents.encoding is not None
    ways, extremes = len(contents.encoding.clusters), np.iinfo(np.int64)
    least = [np.full((ways, len(alive)), extremes.max) for alive in within.alive]
    greatest = [np.full(keys.shape, extremes.min) for keys in least]
    sums = FactorSums(len(contents.columns), draw)
    target = Moments(0.0, np.zeros(1), np.zeros(1))
    for rows in contents.again[agent]():
        left, codes, y = within.of(rows)
        sums.add(left if ranked is None else replace(left, positions=ranked[1][codes[ranked[0]]]))
        target += Moments.of(y[:, None], left.weights)
        if left.clusters is None:
            continue
        for way, clusters in enumerate(left.clusters.T):
            for k, places in enumerate(codes):
                np.minimum.at(least[k][way], places, clusters)
                np.maximum.at(greatest[k][way], places, clusters)
    squares = sums.finished().without(None).moments.uncentred_squares
    return sums.finished(), _Seen(target, squares, least, greatest)


@dataclass(frozen=True)
class Absorbed:
    """A fit's absorbed effects, from which those that go with any slopes follow."""

    within: _Within
    target: Moments  # of the rows that count, with its effects still in
    nested: list[bool]  # whether each absorbed column is nested in some column of clusters
    again: Passes  # over the rows with their effects still in

    @property
    def levels(self) -> dict[str, int]:
        counts = (int(alive.sum()) for alive in self.within.alive)
        return dict(zip(self.within.columns, counts, strict=True))

    def parameters(self, clustered: bool = False) -> int:
        """Count the effects as fixest does: less one a column, and none for a nested column."""
        pairs = zip(self.levels.values(), self.nested, strict=True)
        return 1 + sum(count - 1 for count, nested in pairs if not (clustered and nested))

    def some_rows(self, agent: int, wanted: Callable[[Array], Array]) -> Iterator[Rows]:
        """What the effects leave of the rows whose clusters are `wanted`, at the cost of those."""
        for rows in self.again[agent]():
            assert rows.clusters is not None
            yield self.within.of(rows.take(np.flatnonzero(wanted(rows.clusters))))[0]

    def fitted(self, w: Array, encoding: Encoding) -> tuple[float, list[Effects]]:
        """The intercept and the effects that go with these slopes."""
        within, combination = self.within, np.append(-w, 1.0)
        intercept, found = float(within.shift @ combination), []
        for column, table, effects in zip(
            within.columns, within.levels, within.effects, strict=True
        ):
            values = effects @ combination
            mean = float(np.average(values, weights=table.weights))
            intercept += mean
            found.append(
                Effects(column, table.keys, values - mean, table.names, encoding.source_of(column))
            )
        return intercept, found


def absorb(
    training: Training[GroupTotals], draw: Draw | None
) -> Rounds[tuple[Absorbed, list[Folds]]]:
    """Find the effects, and each agent's factors of the rows that they leave.

    Any later pass over the fit's contents gives those rows.
    """
    team, contents, totals = training.team, training.contents, training.held
    assert contents.encoding is not None and isinstance(totals, list)
    within = yield from merged(team, totals, partial(_within, contents.encoding.absorbed))
    totals.clear()  # they are as large as the effects, and of no more use
    ranked = None if draw is None else (yield from _ranked_levels(training, within, draw.folds))
    if draw is not None and ranked is not None:
        draw = replace(draw, rows=int(within.alive[ranked[0]].sum()))
    passed = in_threads(partial(_second_pass, within, contents, draw, ranked), range(len(team)))
    seen = [part for _, part in passed]
    size = sum(2 * keys.nbytes for part in seen for keys in part.least)
    target, squares, nested = yield from team.merge(seen, operator.add, _Seen.concluded, size)
    explained = within.demeaned.explained(squares)
    within = replace(within, explained=explained)
    absorbed = Absorbed(within, target, nested, contents.again)
    contents.again = [partial(within.again, rows) for rows in contents.again]
    contents.rows -= within.singletons
    contents.facts = contents.facts | {
        "rows": contents.rows,
        "singletons": within.singletons,
        "absorbed": absorbed.levels,
    }
    _announce(team, within, contents.columns)
    return absorbed, [folds.zeroed(explained) for folds, _ in passed]


def _announce(team: Team, within: _Within, names: list[str]) -> None:
    team.announce(_SHARED)
    if within.singletons:
        team.announce(
            Noted(
                f"{within.singletons:,} singleton rows are not counted: each is alone in a level, "
                "whose effect fits it exactly. They change no coefficient."
            )
        )
    if within.has_rough_effects:
        team.announce(
            Warned(
                "The weights differ so much that the lightest levels' effects, and their rows' "
                "predictions, may be off. The accuracy that is reported is the slopes'. Cap the "
                "weights, or leave the lightest rows out."
            )
        )
    if len(within.explained):
        quoted = listing(f'"{names[k]}"' for k in within.explained)
        team.announce(Warned(f"The absorbed effects leave nothing of {quoted} to estimate from."))
