"""Running one task for each class side by side, so that one pass and one round serve them all.

A task is a generator, written as if its class were alone. It yields a request for a service, and is
sent the answer. The dearest service waits until every task has done what it can without it.
"""

import operator
from collections.abc import Callable, Generator, Iterable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from rayopt.numerics.arrays import Array
from rayopt.numerics.design import DenseDesign, Design
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team

T = TypeVar("T")
R = TypeVar("R")
Task: TypeAlias = Generator[Any, Any, T]

_WORTH_GATHERING = 0.25  # of the rows: if no more have a coefficient, only those are read
_WORTH_THREADS = 1 << 19  # entries of all agents' rows: a pass over fewer ends before threads start


class _Service(IntEnum):
    WORK = 0
    SUM = 1
    MERGE = 2
    SCORES = 3
    ADJOINT = 4


class _Merge(NamedTuple):
    items: Sequence[Any]
    combine: Callable[[Any, Any], Any]
    conclude: Callable[[Any], Any]
    size: int


class Coefficients(NamedTuple):
    """A number for some of an agent's rows, and zero for the others."""

    rows: Array
    values: Array


def work(function: Callable[..., T], *by_agent: Sequence[object]) -> Task[list[T]]:
    """Map a function over the agents, in threads where there are some."""
    return (yield _Service.WORK, [partial(function, *each) for each in zip(*by_agent, strict=True)])


def total(rows: Sequence[Array]) -> Task[Array]:
    """Add a row from each agent, over all agents."""
    return (yield _Service.SUM, np.array(rows))


def merge(
    items: Sequence[T], combine: Callable[[T, T], T], conclude: Callable[[T], R], size: int
) -> Task[R]:
    """Do as `Team.merge` does."""
    return (yield _Service.MERGE, _Merge(items, combine, conclude, size))


def scores(x: Array, *, rough: bool = False) -> Task[list[Array]]:
    """Return Ax for each agent. If `rough`, narrow rows may be multiplied in singles."""
    return (yield _Service.SCORES, (x, rough))


def adjoint(by_agent: Sequence[Coefficients], *, rough: bool = False) -> Task[list[Array]]:
    """Return Aᵀr for each agent."""
    return (yield _Service.ADJOINT, (by_agent, rough))


def in_singles(piece: Design, rough: bool) -> Array | None:
    """Return a piece's X in singles, if that is allowed and quicker than widening it to doubles."""
    narrow = isinstance(piece, DenseDesign) and piece.values.dtype != float
    return piece.toarray(np.float32) if rough and narrow else None


def _scores(x: Array, rough: bool, design: Design) -> Array:
    """Return a row of scores for each row of x."""
    found = np.empty((len(x), len(design)))
    exact = np.ascontiguousarray(x.T)
    slopes = exact[: design.width].astype(np.float32)
    for part, piece in design.pieces():
        X = in_singles(piece, rough)
        if X is None:
            found[:, part] = piece.scores(exact).T
        else:
            found[:, part] = (X @ slopes).T
            found[:, part] += x[:, -1:] * design.intercept
    return found


def _adjoints(rough: bool, design: Design, by_task: Sequence[Coefficients]) -> Array:
    """Return a row Aᵀr for each task."""
    used = np.zeros(len(design), bool)
    for rows, _ in by_task:
        used[rows] = True
    found = np.zeros((len(by_task), design.size))
    for part, piece in design.pieces():
        r = np.zeros((len(by_task), len(piece)))
        for into, (rows, values) in zip(r, by_task, strict=True):
            here = slice(*np.searchsorted(rows, [part.start, part.stop]))
            into[rows[here] - part.start] = values[here]
        wanted = np.flatnonzero(used[part])
        if len(wanted) <= _WORTH_GATHERING * len(piece):
            piece, r = piece.take(wanted), r[:, wanted]
        X = in_singles(piece, rough)
        if X is None:
            found += piece.adjoint(r.T).T
        else:
            found[:, : design.width] += r.astype(np.float32) @ X
            found[:, -1] += r.sum(axis=1) * design.intercept
    return found


def _pairwise(combines: Sequence[Callable[[T, T], T]], a: list[T], b: list[T]) -> list[T]:
    return [combine(*pair) for combine, *pair in zip(combines, a, b, strict=True)]


def _concluded(concludes: Sequence[Callable[[T], R]], merged: list[T]) -> list[R]:
    return in_threads(operator.call, concludes, merged)


def _by_task(by_agent: Sequence[Iterable[T]]) -> list[list[T]]:
    return [list(each) for each in zip(*by_agent, strict=True)]


def _in_turn(function: Callable[..., T], *arguments: Sequence[object]) -> list[T]:
    return list(map(function, *arguments))


def _serve(
    team: Team, designs: Sequence[Design], service: _Service, asked: list[Any]
) -> Rounds[Sequence[object]]:
    large = sum(design.entries for design in designs) >= _WORTH_THREADS
    mapped = in_threads if large else _in_turn
    if service is _Service.WORK:
        return _by_task(mapped(lambda calls: [call() for call in calls], _by_task(asked)))
    if service is _Service.SUM:
        pending = [team.later_sum(rows) for rows in asked]
        yield from team.flush()
        return [each.value for each in pending]
    if service is _Service.MERGE:
        items, combines, concludes, sizes = zip(*asked, strict=True)
        combine, conclude = partial(_pairwise, combines), partial(_concluded, concludes)
        return (yield from team.merge(_by_task(items), combine, conclude, sum(sizes)))
    operands, rough = [each[0] for each in asked], all(each[1] for each in asked)
    if service is _Service.SCORES:
        return _by_task(mapped(partial(_scores, np.array(operands), rough), designs))
    return _by_task(mapped(partial(_adjoints, rough), designs, _by_task(operands)))


def abreast(team: Team, designs: Sequence[Design], tasks: Sequence[Task[T]]) -> Rounds[list[T]]:
    """Run the tasks to their ends, and return their results. `designs` are the agents' own."""
    answers: dict[int, object] = dict.fromkeys(range(len(tasks)))
    waiting: dict[int, tuple[_Service, object]] = {}
    results: dict[int, T] = {}
    while True:
        while answers:
            k, answer = answers.popitem()
            try:
                waiting[k] = tasks[k].send(answer)
            except StopIteration as end:
                results[k] = end.value
        if not waiting:
            return [results[k] for k in range(len(tasks))]
        service = min(wanted for wanted, _ in waiting.values())
        served = sorted(k for k, (wanted, _) in waiting.items() if wanted is service)
        found = yield from _serve(team, designs, service, [waiting.pop(k)[1] for k in served])
        answers = dict(zip(served, found, strict=True))
        del found
