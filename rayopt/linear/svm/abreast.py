"""Running one task for each class side by side, so that one pass and one round serve them all.

A task is a generator, written as if its class were alone. It yields a request for a service, and is
sent the answer. The dearest service waits until every task has done what it can without it.

Each agent's rows lie in the same number of blocks, and a task works on some of them: on the only
one, or on the two of a pair of classes. Its lists have an item for each such block, agent by
agent.
"""

import operator
from collections.abc import Callable, Generator, Iterable, Sequence
from enum import IntEnum
from functools import partial
from itertools import chain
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
    """A number for some of a block's rows, and zero for the others."""

    rows: Array
    values: Array


def by_agent(items: Sequence[T], agents: int) -> list[Sequence[T]]:
    """Cut a task's list into each agent's items."""
    count = len(items) // agents
    return [items[start : start + count] for start in range(0, len(items), count)]


def work(function: Callable[..., T], *arguments: Sequence[object]) -> Task[list[T]]:
    """Map a function over the blocks or the agents, in threads where there are some."""
    return (
        yield _Service.WORK, [partial(function, *each) for each in zip(*arguments, strict=True)]
    )


def total(rows: Sequence[Array]) -> Task[Array]:
    """Add a row from each block, over all agents."""
    return (yield _Service.SUM, np.array(rows))


def merge(
    items: Sequence[T], combine: Callable[[T, T], T], conclude: Callable[[T], R], size: int
) -> Task[R]:
    """Do as `Team.merge` does, with an item from each agent."""
    return (yield _Service.MERGE, _Merge(items, combine, conclude, size))


def scores(x: Array, *, rough: bool = False) -> Task[list[Array]]:
    """Return Ax for each block. If `rough`, narrow rows may be multiplied in singles."""
    return (yield _Service.SCORES, (x, rough))


def adjoint(by_block: Sequence[Coefficients], *, rough: bool = False) -> Task[list[Array]]:
    """Return Aᵀr for each block."""
    return (yield _Service.ADJOINT, (by_block, rough))


def in_singles(piece: Design, rough: bool) -> Array | None:
    """Return a piece's X in singles, if that is allowed and quicker than widening it to doubles."""
    narrow = isinstance(piece, DenseDesign) and piece.values.dtype != float
    return piece.toarray(np.float32) if rough and narrow else None


def _scores(rough: bool, design: Design, by_task: Sequence[Array]) -> Array:
    """Return a row of scores for each task's x."""
    x = np.array(by_task)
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


def _transposed(lists: Sequence[Iterable[T]]) -> list[list[T]]:
    return [list(each) for each in zip(*lists, strict=True)]


def _joined(of_agents: Sequence[Sequence[Sequence[T]]]) -> list[list[T]]:
    """Return each task's list, from each agent's items for each task."""
    return [list(chain(*parts)) for parts in _transposed(of_agents)]


def _calls(by_task: Sequence[Sequence[Callable[[], T]]]) -> list[list[T]]:
    return [[call() for call in calls] for calls in by_task]


def _one_pass(
    product: Callable[[Design, list[Any]], Array],
    used: Sequence[Sequence[int]],
    blocks: Sequence[Design],
    operands: Sequence[Sequence[object]],
) -> list[list[Array]]:
    """Multiply each of an agent's blocks once, for all the tasks that use it."""
    found: dict[tuple[int, int], Array] = {}
    for block, design in enumerate(blocks):
        users = [task for task, wanted in enumerate(used) if block in wanted]
        if users:
            rows = product(design, [operands[task][used[task].index(block)] for task in users])
            found |= {(task, block): row for task, row in zip(users, rows, strict=True)}
    return [[found[task, block] for block in wanted] for task, wanted in enumerate(used)]


def _in_turn(function: Callable[..., T], *arguments: Sequence[object]) -> list[T]:
    return list(map(function, *arguments))


def _serve(
    team: Team,
    blocks: Sequence[Sequence[Design]],
    service: _Service,
    asked: list[Any],
    used: list[Sequence[int]],
) -> Rounds[Sequence[object]]:
    large = sum(design.entries for design in chain(*blocks)) >= _WORTH_THREADS
    mapped, agents = in_threads if large else _in_turn, len(blocks)
    if service is _Service.WORK:
        return _joined(mapped(_calls, _transposed([by_agent(calls, agents) for calls in asked])))
    if service is _Service.SUM:
        pending = [team.later_sum(rows.reshape(agents, -1, rows.shape[1]).sum(1)) for rows in asked]
        yield from team.flush()
        return [each.value for each in pending]
    if service is _Service.MERGE:
        items, combines, concludes, sizes = zip(*asked, strict=True)
        combine, conclude = partial(_pairwise, combines), partial(_concluded, concludes)
        return (yield from team.merge(_transposed(items), combine, conclude, sum(sizes)))
    rough = all(allowed for _, allowed in asked)
    if service is _Service.SCORES:
        points = [[x] * len(wanted) for (x, _), wanted in zip(asked, used, strict=True)]
        operands: list[Any] = [points] * agents
        product = partial(_scores, rough)
    else:
        operands = _transposed([by_agent(by_block, agents) for by_block, _ in asked])
        product = partial(_adjoints, rough)
    return _joined(mapped(partial(_one_pass, product, used), blocks, operands))


def abreast(
    team: Team,
    blocks: Sequence[Sequence[Design]],
    tasks: Sequence[Task[T]],
    used: Sequence[Sequence[int]],
) -> Rounds[list[T]]:
    """Run the tasks to their ends, and return their results.

    `blocks` has each agent's, and `used` the numbers of those on which each task works.
    """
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
        asked = [waiting.pop(k)[1] for k in served]
        found = yield from _serve(team, blocks, service, asked, [used[k] for k in served])
        answers = dict(zip(served, found, strict=True))
        del asked, found
