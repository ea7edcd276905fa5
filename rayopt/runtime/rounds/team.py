"""The agents of one worker, and everything that they can ask of the others."""

import math
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from rayopt.numerics.arrays import Array
from rayopt.runtime.rounds import tree
from rayopt.runtime.rounds.events import Event, Traffic
from rayopt.runtime.rounds.messages import Hub, Letter, Merge, Reply, Request, Rounds
from rayopt.runtime.rounds.relay import Relay
from rayopt.runtime.rounds.wiring import Links, Partition

if TYPE_CHECKING:
    from rayopt.runtime.post import Post

T = TypeVar("T")
R = TypeVar("R")


class OutOfRounds(Exception):
    """The run has used the rounds that it was given."""


class Pending:
    """A sum or maximum that rides on the team's next round, whoever asks for that round."""

    __slots__ = ("rows", "steers", "value")

    def __init__(self, rows: Array, steers: bool) -> None:
        self.rows = rows
        self.steers = steers
        self.value: Any = None


def _in_agent_order(conclude: Callable[[list[T]], R], items: list[tuple[int, T]]) -> R:
    return conclude([item for _, item in sorted(items, key=operator.itemgetter(0))])


class Team:
    """Per-agent arrays have one row for each of `ids`. Results are the same on every worker."""

    def __init__(
        self,
        ids: Array,
        names: Sequence[str],
        count: int,
        spans: Sequence[slice],
        links: Sequence[Links],
    ) -> None:
        self.ids = ids
        self.names = names
        self.count = count  # agents in the whole network
        self.links = links  # one for each graph that the network switches between
        self.leads = bool((ids == 0).any())
        self.traffic = Traffic()
        self.budget = math.inf
        self.started = time.perf_counter()
        self.events: list[Event] = []  # for the driver's journal
        self.wants_snapshot = self.wants_stop = False  # set by the driver
        self.durable = False  # whether the run is checkpointed to disk, and so wants digests
        self.replaying = False  # while a restored run repeats its set-up, whose events are on file
        self.steering = False  # whether the iterates depend on the sums that are now asked for
        self.relay: Relay | None = None  # which then carries every sum, in the driver's place
        self.post: Post | None = None  # in a live run, for letters that bypass the driver
        self.is_reading = False
        self._spans = spans
        self._sums: list[Pending] = []
        self._maxima: list[Pending] = []

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def report(self, event: Event) -> None:
        """Tell the driver something about this worker's own agents."""
        if not self.replaying:
            self.events.append(event)

    @contextmanager
    def unreported(self) -> Iterator[None]:
        """Drop the events of work on the side, which are not the run's."""
        before, self.replaying = self.replaying, True
        try:
            yield
        finally:
            self.replaying = before

    @contextmanager
    def steered(self, steering: bool = True) -> Iterator[None]:
        """Count the sums within this as all-reduces on which the iterates depend, or not."""
        before, self.steering = self.steering, steering
        try:
            yield
        finally:
            self.steering = before

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Send sums through the driver, whatever the method, while agents read their data."""
        relay, self.relay, self.is_reading = self.relay, None, True
        try:
            with self.steered(False):
                yield
        finally:
            self.relay, self.is_reading = relay, False

    @property
    def rounds_per_sum(self) -> int:
        return self.relay.trees.hops if self.relay else 1

    def announce(self, event: Event) -> None:
        """Tell the driver, once, something that every worker knows."""
        if self.leads:
            self.report(event)

    def later_sum(self, rows: Array) -> Pending:
        """Queue a sum over all agents. Its `value` is there after the next round."""
        self._sums.append(Pending(rows, self.steering))
        return self._sums[-1]

    def later_max(self, rows: Array) -> Pending:
        self._maxima.append(Pending(rows, self.steering))
        return self._maxima[-1]

    def flush(self) -> Rounds[None]:
        """Spend a round on whatever is still pending, if anything is."""
        if self._sums or self._maxima:
            yield from self._add_up()

    def sum(self, rows: Array) -> Rounds[Any]:
        """Add all agents' rows: a number if each has a number, and otherwise an array."""
        pending = self.later_sum(rows)
        yield from self._add_up()
        return pending.value

    def max(self, rows: Array) -> Rounds[Any]:
        pending = self.later_max(rows)
        yield from self._add_up()
        return pending.value

    def merge(
        self,
        items: Sequence[T],
        combine: Callable[[T, T], T],
        conclude: Callable[[T], R],
        size: int = 0,
    ) -> Rounds[R]:
        """Combine one item per agent, `size` bytes here in all. Only the conclusion comes back."""
        if self.relay:
            return (yield from self._relayed(items, combine, conclude))
        partials = [tree.fold(items[span], combine) for span in self._spans]
        reply = yield from self._round(merge=(partials, combine, conclude), merged=size)
        return reply.merge

    def gather(
        self, items: Sequence[T], conclude: Callable[[list[T]], R], size: int = 0
    ) -> Rounds[R]:
        """Hand one item per agent to `conclude`, in the agents' order."""
        tagged = [[pair] for pair in zip(self.ids.tolist(), items, strict=True)]
        ordered: Callable[[list[tuple[int, T]]], R] = partial(_in_agent_order, conclude)
        return (yield from self.merge(tagged, operator.add, ordered, size))

    def exchange(
        self,
        rows: Array,
        graph: int = 0,
        vectors: int = 1,
        who: Array | None = None,
        size: int | None = None,
    ) -> Rounds[tuple[Array, Array | None]]:
        """Send each agent's row, made of `vectors` vectors, to its listeners.

        Returns the table that `Links.senders` indexes. With `who`, only those agents send: a
        second result marks the rows that arrived, and the others are meaningless. `size` is
        the bytes of a row that is compressed.
        """
        links, width = self.links[graph], rows.shape[1]
        mail: dict[int, Letter] = {}
        for worker, wanted in links.exports.items():
            if who is None:
                mail[worker] = (rows.take(wanted, axis=0).tobytes(), None)
            elif (mask := who[wanted]).any():
                mail[worker] = (rows[wanted[mask]].tobytes(), mask.tobytes())
        crossings = int((links.fanout if who is None else links.fanout[who]).sum())
        reply = yield from self._round(mail, crossings * vectors, crossings * (size or width * 8))
        table = np.zeros((links.table_size, width))
        table[: len(rows)] = rows
        fresh = None
        if who is not None:
            fresh = np.zeros(links.table_size, bool)
            fresh[: len(rows)] = who
        for worker, (data, flags) in reply.mail.items():
            place, received = links.imports[worker], np.frombuffer(data).reshape(-1, width)
            if fresh is None:
                table[place] = received
            else:
                fresh[place] = np.frombuffer(flags or b"", np.bool_)
                table[place][fresh[place]] = received
        return table, fresh

    def _add_up(self) -> Rounds[None]:
        if self.relay:
            yield from self._relayed([0] * len(self), operator.add, bool)
        else:
            yield from self._round()

    def _relayed(
        self, items: Sequence[T], combine: Callable[[T, T], T], conclude: Callable[[T], R]
    ) -> Rounds[R]:
        """Merge along the spanning trees. Pending sums and maxima travel with the items."""
        assert self.relay is not None
        sums, maxima, self._sums, self._maxima = self._sums, self._maxima, [], []
        if self.traffic.rounds + self.rounds_per_sum > self.budget:
            raise OutOfRounds
        none = np.zeros((len(self), 0))
        addends = self._side_by_side(sums) if sums else none
        candidates = self._side_by_side(maxima) if maxima else none

        def joined(a: tuple[Array, Array, T], b: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
            return a[0] + b[0], np.maximum(a[1], b[1]), combine(a[2], b[2])

        added, largest, conclusion = yield from self.relay.carry(
            list(zip(addends, candidates, items, strict=True)),
            joined,
            lambda total: (total[0], total[1], conclude(total[2])),
            self._round,
        )
        _hand_out(added.tobytes(), sums)
        _hand_out(largest.tobytes(), maxima)
        return conclusion

    def _round(
        self,
        mail: dict[int, Letter] | None = None,
        messages: int = 0,
        volume: int = 0,
        merge: Merge | None = None,
        merged: int = 0,
    ) -> Rounds[Reply]:
        sums, maxima, self._sums, self._maxima = self._sums, self._maxima, [], []
        if self.traffic.rounds >= self.budget:
            raise OutOfRounds
        added = largest = b""
        if sums:
            rows = self._side_by_side(sums)
            added = b"".join(tree.add_rows(rows[span]).tobytes() for span in self._spans)
        if maxima:
            largest = self._side_by_side(maxima).max(axis=0).tobytes()
        reply: Reply = yield Request(added, largest, merge, mail or {}, messages, volume, merged)
        _hand_out(reply.sums, sums)
        _hand_out(reply.maxima, maxima)
        before = self.traffic
        to_driver = 2 * self.count if sums or maxima or merge else 0
        steering = [pending.value.nbytes for pending in (*sums, *maxima) if pending.steers]
        steering_merge = self.steering and merge is not None
        self.traffic = Traffic(
            before.rounds + 1,
            before.messages + reply.messages,
            before.bytes + reply.volume,
            before.driver_messages + to_driver,
            before.driver_bytes + to_driver * (len(reply.sums) + len(largest)) + reply.merged,
            before.all_reduces + bool(steering or steering_merge),
            before.sum_bytes + to_driver * sum(steering) + steering_merge * reply.merged,
            before.posted_bytes,
        )
        return reply

    def _side_by_side(self, queue: list[Pending]) -> Array:
        blocks = [pending.rows.reshape(len(self.ids), -1) for pending in queue]
        return np.concatenate(blocks, axis=1, dtype=float)


def _hand_out(data: bytes, queue: list[Pending]) -> None:
    if not queue:
        return
    values, start = np.frombuffer(data), 0
    for pending in queue:
        shape = pending.rows.shape[1:]
        stop = start + math.prod(shape)
        pending.value = values[start:stop].reshape(shape) if shape else values[start]
        start = stop


def run_alone(algorithm: Callable[[Team], Rounds[T]]) -> tuple[T, list[Event]]:
    """Return the algorithm's result, and the events that it reported."""
    only = np.zeros(1, int)
    team, hub = Team(only, ["agent 0"], 1, [slice(0, 1)], []), Hub(Partition(only, only))
    rounds, reply = algorithm(team), None
    try:
        while True:
            request = rounds.send(reply)
            assert isinstance(request, Request)
            reply = hub.answer([request])[0]
    except StopIteration as end:
        return end.value, team.events
