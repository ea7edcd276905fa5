"""Proving that a likelihood has no maximum, and fitting what can still be estimated.

A row's margin is its score, signed so that a greater one fits it better; a multinomial's row has
one against each other class. Rows are separated if some direction raises their margins and changes
no other. That depends on no unit, of the columns or of the counts. The solver's point only suggests
the rows. The direction comes from projecting their margins and cutting off the negative ones, in
turn, as the iterative rectifier of Correia, Guimarães and Zylkin does, and is checked on every row.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from rayopt.errors import listing
from rayopt.linear.multinomial import contrasts_of
from rayopt.linear.rows import Rows
from rayopt.linear.solvers import fit_quietly
from rayopt.linear.training import Training
from rayopt.losses import Loss
from rayopt.methods.base import Outcome
from rayopt.numerics.arrays import DENSE_LIMIT, FLAT, Array
from rayopt.numerics.design import Design
from rayopt.numerics.moments import Moments
from rayopt.numerics.scaling import Coordinates
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds

# A margin that has gained this much predicts its row a thousand times better than the mean does. No
# solver stops short of that on separated rows.
_SUSPECT = 7.0
_EXTREME = 18.0  # means 1e-8; only past it is a method that shares no d×d matrix asked for one
_NULL = 10 * FLAT  # of a Gram matrix's greatest eigenvalue: its rounding
_SEEN = 1e-9  # the least that suspects' squared margins make of a standardised direction
_ZERO_MARGIN = 1e-7  # of the greatest one; a Gram matrix's null space has no more digits
_MOST_RECTIFICATIONS = 20  # then the rows that still object are no longer suspects
_FINAL_MARGIN = 40.0  # leaves a separated row a probability or a rate that rounds to nothing
_SAMPLED_FROM = 200_000  # rows, from which a look at a sample saves more than its two rounds cost
_STRIDE = 17  # of that sample; a prime, so that it shares no period with a panel's
_NAMED = 0.2  # of the direction's largest entry, in standardised units


@dataclass(frozen=True)
class _Margins:
    """One agent's margins (observed − other)·scores, for each row and each of the `others`."""

    design: Design
    observed: Array  # the coefficients of a row's class on the sets of scores
    others: Array
    counted: Array  # which margins exist, and are still in the likelihood
    may_rise: Array  # which of those a row's loss would follow for ever
    offset: Array | float

    @classmethod
    def of(cls, training: Training[object], rows: Rows, ruled_out: Array | None) -> "_Margins":
        design = rows.X.with_intercept(training.intercept)
        weighed = rows.all_weights > 0
        if training.joint_classes:
            contrasts = contrasts_of(training.joint_classes, lasso=False)
            counted = weighed[:, None] & (rows.y[:, None] != np.arange(len(contrasts)))
            counted &= True if ruled_out is None else ~ruled_out
            return cls(design, contrasts[rows.y], contrasts, counted, counted, 0.0)
        side = training.loss.falling_side(training.target(rows, training.contests[0]))[:, None]
        offset = 0.0 if rows.offset is None else side * rows.offset[:, None]
        counted = weighed[:, None]
        signs = np.where(side == 0, 1.0, side)
        return cls(design, signs, np.zeros((1, 1)), counted, counted & (side != 0), offset)

    def along(self, x: Array) -> Array:
        scores = self.design.scores(x.reshape(-1, self.design.size).T)
        return (scores * self.observed).sum(axis=1, keepdims=True) - scores @ self.others.T

    def reached(self, gains: Array) -> Array:
        """Return how far each margin that may rise has come, with or without its offset."""
        return self.may_rise * np.maximum(gains, gains + self.offset)

    def adjoint(self, values: Array) -> Array:
        by_set = values.sum(axis=1, keepdims=True) * self.observed - values @ self.others
        return self.design.adjoint(by_set).T.ravel()

    def gram(self, among: Array, T: Coordinates) -> Array:
        rows = np.flatnonzero(among.any(axis=1))
        observed, among = self.observed[rows], among[rows]

        def weights(a: int, b: int) -> Array:
            first, second = (observed[:, [k]] - self.others[:, k] for k in (a, b))
            return (among * first * second).sum(axis=1)

        return self.design.block_gram(weights, observed.shape[1], T, rows)


class _Proof(NamedTuple):
    direction: Array  # whose greatest margin is 1
    separated: list[Array]  # for each agent, the margins that it raises


def _free_directions(grams: Array) -> Array:
    """Return a basis of the directions that only the suspects see, orthonormal in their margins."""
    of_rest, of_suspects = grams
    values, vectors = np.linalg.eigh(of_rest)
    null = vectors[:, values <= _NULL * values[-1]]
    values, vectors = np.linalg.eigh(null.T @ of_suspects @ null)
    seen = values > max(_SEEN, _NULL * of_suspects.trace())
    return null @ vectors[:, seen] / np.sqrt(values[seen])


def _coordinates(
    training: Training[object], agents: list[_Margins], rest: list[Array]
) -> Rounds[Coordinates]:
    """Standardise on the rows that are not suspect, so that no outlier hides their spread."""
    everywhere = training.columns.moments
    parts = in_threads(
        lambda margins, among: margins.design.moments(1.0 * among.any(axis=1)), agents, rest
    )
    total = yield from training.team.merge(parts, operator.add, _usable_if_any)
    if not total.weight:
        total = replace(everywhere, weight=1.0, squares=0 * everywhere.squares)
    spread = everywhere.squares * total.weight / everywhere.weight
    moments = replace(total, squares=np.where(total.squares > 0, total.squares, spread))
    return training.coordinates(moments, 0.0, scaled=True)


def _usable_if_any(moments: Moments) -> Moments:
    return moments.usable() if moments.weight else moments


def _proof(training: Training[object], agents: list[_Margins], x: Array) -> Rounds[_Proof | None]:
    """Find a direction that separates some rows, if the solver ran along one to reach `x`."""
    team, sets = training.team, agents[0].observed.shape[1]
    gains = in_threads(lambda margins: margins.along(x), agents)
    reached = [margins.reached(gain) for margins, gain in zip(agents, gains, strict=True)]
    furthest = yield from team.max(np.array([each.max(initial=0) for each in reached]))
    if not furthest > (_SUSPECT if training.method.merges else _EXTREME):
        return None
    suspects = [each > _SUSPECT for each in reached]
    while True:
        rest = [margins.counted & ~among for margins, among in zip(agents, suspects, strict=True)]
        T = yield from _coordinates(training, agents, rest)
        grams = in_threads(partial(_grams, T), agents, rest, suspects)
        basis = yield from team.merge(
            grams, operator.add, _free_directions, sum(g.nbytes // 2 for g in grams)
        )
        if not basis.size:
            return None
        moves = T.tiled(sets).forward(basis.T)
        wanted = [np.where(s, g.clip(min=1), 0.0) for s, g in zip(suspects, gains, strict=True)]
        for _ in range(_MOST_RECTIFICATIONS):
            totals = yield from team.sum(np.array(in_threads(_Margins.adjoint, agents, wanted)))
            direction = np.einsum("ki,k->i", moves, np.einsum("ki,i->k", moves, totals))
            found = [margins.along(direction) * margins.counted for margins in agents]
            extremes = [
                [(m * s).max(initial=0), -(m * s).min(initial=0), np.abs(m * ~s).max(initial=0)]
                for m, s in zip(found, suspects, strict=True)
            ]
            best, worst, stray = yield from team.max(np.array(extremes))
            if not stray <= _ZERO_MARGIN * best or not best > 0:
                return None
            if worst <= _ZERO_MARGIN * best:
                return _Proof(direction / best, [m > _ZERO_MARGIN * best for m in found])
            wanted = [m.clip(min=0) * s / best for m, s in zip(found, suspects, strict=True)]
        suspects = [s & (m >= -_ZERO_MARGIN * best) for m, s in zip(found, suspects, strict=True)]


def _has_full_rank(gram: Array) -> bool:
    values = np.linalg.eigvalsh(gram)
    return bool(values[0] > _NULL * values[-1])


def _pinned_by_a_sample(training: Training[object], x: Array) -> Rounds[bool]:
    """Whether every direction changes some sampled margin that is not suspect, so none is free."""
    some = slice(None, None, _STRIDE)
    sample = replace(training, held=[rows.take(some) for rows in training.rows])
    agents = _margins(sample)
    rest = [each.counted & (each.reached(each.along(x)) <= _SUSPECT) for each in agents]
    T = yield from _coordinates(sample, agents, rest)
    grams = in_threads(lambda margins, among: margins.gram(among, T), agents, rest)
    size = sum(gram.nbytes // 2 for gram in grams)
    return (yield from training.team.merge(grams, operator.add, _has_full_rank, size))


def _grams(T: Coordinates, margins: _Margins, rest: Array, suspects: Array) -> Array:
    return np.array([margins.gram(rest, T), margins.gram(suspects, T)])


def _without(training: Training[object], agents: list[_Margins], proof: _Proof) -> Training[object]:
    """Return the fit in the limit along the direction, without the separated margins."""
    rows, ruled_out = [], []
    for k, (held, margins) in enumerate(zip(training.rows, agents, strict=True)):
        remains = (margins.counted & ~proof.separated[k]).any(axis=1)
        rows.append(held.reweighted(np.asarray(remains)))
        ruled_out.append(
            proof.separated[k] | (training.ruled_out[k] if training.ruled_out else False)
        )
    contents = replace(training.contents, statistics=None)
    return replace(training, held=rows, ruled_out=ruled_out, contents=contents)


def _margins(training: Training[object]) -> list[_Margins]:
    pairs = zip_longest(training.rows, training.ruled_out)
    return [_Margins.of(training, rows, ruled_out) for rows, ruled_out in pairs]


def _start(training: Training[object]) -> Array | float:
    """Return the point that predicts the target's mean, from which margins are measured."""
    if training.loss.classifies:
        return 0.0
    start = np.zeros(training.size)
    start[training.width :] = training.loss.link(float(training.columns.target.mean[0]))
    return start


@dataclass(frozen=True)
class Separation:
    message: str
    x: Array  # the other rows' optimum, carried along the directions until the rest fit perfectly
    # The fit to the rows that are not separated, and its outcome, if there are any.
    rest: tuple[Training[object], Outcome] | None


def _message(training: Training[object], proofs: list[_Proof], rows: int) -> str:
    moments = training.columns.moments
    sizes = np.sqrt(moments.squares if training.intercept else moments.uncentred_squares)
    named: dict[str, None] = {}
    for proof in proofs:
        slopes = np.abs(proof.direction.reshape(-1, training.size)[:, : training.width] * sizes)
        parts = slopes.max(axis=0)
        order = np.argsort(-parts, kind="stable").tolist()
        named |= {
            training.contents.columns[k]: None for k in order if parts[k] >= _NAMED * parts.max()
        }
    what = "the classes are perfectly separated"
    if not training.loss.classifies and training.loss.probability(np.zeros(0)) is None:
        what = "targets of zero are set apart"
    elif training.joint_classes:
        what = "some class is perfectly separated from another"
    return (
        f"No coefficients are best: in {rows:,} of {training.contents.rows:,} rows, {what} by "
        f"{listing(named)}, so the likelihood rises for ever as those grow. Add --ridge 1, or drop "
        "or group those columns."
    )


def _carried(training: Training[object], x: Array, proofs: list[_Proof]) -> Rounds[Array]:
    """Move x along each direction until the rows that it separates fit perfectly.

    A direction leaves the margins of those that were found after it as they are.
    """
    agents, start = _margins(training), _start(training)
    for proof in reversed(proofs):
        lengths = []
        for margins, raised in zip(agents, proof.separated, strict=True):
            lacking = _FINAL_MARGIN - (margins.along(x - start) + margins.offset)[raised]
            lengths.append((lacking / margins.along(proof.direction)[raised]).max(initial=-np.inf))
        x = x + (yield from training.team.max(np.array(lengths))) * proof.direction
    return x


def _can_fall(loss: Loss) -> bool:
    """Whether some data lets the loss fall for ever, as zeros do that no score can predict."""
    if loss.separable or not loss.likelihood:
        return loss.separable
    try:
        with np.errstate(all="ignore"):
            return not np.isfinite(loss.link(0.0))
    except (ValueError, ZeroDivisionError):
        return True


def separated(training: Training[object], outcome: Outcome) -> Rounds[Separation | None]:
    """Return what is left of the fit if some rows are separated, or None if none is found."""
    team, method = training.team, training.method
    penalised = training.penalty.shrinks or training.penalty.bounds is not None
    if not _can_fall(training.loss) or penalised or len(outcome.x) > DENSE_LIMIT:
        return None
    if outcome.status == "interrupted" or not np.isfinite(outcome.x).all():
        return None
    if not method.merges and outcome.status != "converged":
        return None  # its own message stands, and no matrix need be shared
    sampled = method.merges and training.contents.rows >= _SAMPLED_FROM
    if sampled and (yield from _pinned_by_a_sample(training, outcome.x - _start(training))):
        return None
    proofs: list[_Proof] = []
    rest, fitted, remaining = training, outcome, True
    while remaining and np.isfinite(fitted.x).all():
        agents = _margins(rest)
        proof = yield from _proof(rest, agents, fitted.x - _start(rest))
        if proof is None:
            break
        proofs.append(proof)
        rest = _without(rest, agents, proof)
        left = [np.count_nonzero(rows.weights) for rows in rest.rows if rows.weights is not None]
        remaining = bool((yield from team.sum(np.array(left)))) and method.merges
        if remaining:
            (fitted,) = yield from fit_quietly(rest, {})
    if not proofs:
        return None
    counts = [np.count_nonzero(mask.any(axis=1)) for mask in rest.ruled_out]
    message = _message(training, proofs, int((yield from team.sum(np.array(counts)))))
    if not (remaining and fitted.status == "converged"):
        return Separation(message, outcome.x, None)
    return Separation(message, (yield from _carried(training, fitted.x, proofs)), (rest, fitted))
