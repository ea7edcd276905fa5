"""What the driver keeps of a run: the workers' events. It can be rolled back to a mark."""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rayopt.numerics.arrays import Array
from rayopt.runtime.rounds import events
from rayopt.runtime.rounds.events import Event, HistoryRow, Logged, Sample, Sent, Stepped
from rayopt.runtime.rounds.state import Packed, pack

E = TypeVar("E", bound=Event)
# The events that a checkpoint can hold, by their names in it.
_STORED: dict[str, type[Event]] = {
    "warning": events.Warned,
    "note": events.Noted,
    "shared": events.Shared,
    "loaded": events.DataLoaded,
    "aim": events.Aim,
    "history": HistoryRow,
    "sample": Sample,
    "weights": events.EdgeWeights,
    "values": events.ValueSample,
    "agents": events.FinalStates,
    "multipliers": events.Multipliers,
    "logged": Logged,
}


class Mark(NamedTuple):
    """The lengths of a journal's lists at one moment."""

    counts: dict[type[Event], int]
    sent: int
    recorded: int


class Journal:
    def __init__(self, outcome: type[Event]) -> None:
        """A run may fit several models in turn. An event of the kind `outcome` ends each."""
        self._outcome = outcome
        self.stored = _STORED | {"outcome": outcome}
        self._events: dict[type[Event], list[Any]] = defaultdict(list)
        # Messages can run into the millions, so they take 12 bytes each.
        self._times = array("d")
        self._senders = array("i")
        self._transcript: list[Array] = []

    def add(self, reported: Iterable[Event]) -> None:
        for event in reported:
            model = len(self.of(self._outcome))
            if isinstance(event, Sent):
                self._times.extend([event.time] * len(event.senders))
                self._senders.extend(event.senders.tolist())
                if event.values is not None:
                    self._transcript.append(event.values)
            elif isinstance(event, Stepped):
                self._events[Logged].append(event.events())
            elif isinstance(event, HistoryRow):
                # A solver of several models counts them from its own first one.
                row = replace(event, model=model + event.model) if model else event
                self._events[HistoryRow].append(row)
            elif not (model and isinstance(event, Sample)):  # only the first model has a trajectory
                self._events[type(event)].append(event)

    def of(self, kind: type[E]) -> list[E]:
        return self._events[kind]

    def of_any(self, kind: type[E]) -> list[E]:
        """Return the events of this kind and of its subclasses."""
        return [e for each in list(self._events) if issubclass(each, kind) for e in self.of(each)]

    def last(self, kind: type[E]) -> E | None:
        return self.of(kind)[-1] if self.of(kind) else None

    def mark(self) -> Mark:
        counts = {kind: len(items) for kind, items in self._events.items()}
        return Mark(counts, len(self._times), len(self._transcript))

    def roll_back(self, mark: Mark) -> None:
        for kind, items in self._events.items():
            del items[mark.counts.get(kind, 0) :]
        del self._times[mark.sent :]
        del self._senders[mark.sent :]
        del self._transcript[mark.recorded :]

    def packed(self) -> Packed:
        stored = {name: [vars(e) for e in self.of(kind)] for name, kind in self.stored.items()}
        stored["logged"] = [vars(Logged(*table)) for table in self.tables().items()]
        return {
            "events": stored,
            "times": np.array(self._times),
            "senders": np.array(self._senders, dtype=np.int32),
            "transcript": self._transcript,
        }

    def unpack(self, packed: Packed) -> None:
        for name, items in packed["events"].items():
            kind = self.stored[name]
            self._events[kind] = [kind(**pack(item)) for item in items]
        self._times = array("d", packed["times"].tolist())
        self._senders = array("i", packed["senders"].tolist())
        self._transcript = packed["transcript"]

    def history(self) -> dict[str, Array]:
        """Return the history by column, without the columns that are empty throughout."""
        rows = self.of(HistoryRow)
        columns = {}
        for name in (field.name for field in fields(HistoryRow)):
            values = [getattr(row, name) for row in rows]
            if not rows or any(value is not None for value in values):
                columns[name] = np.array([np.nan if v is None else v for v in values])
        if len(self.of(self._outcome)) < 2:
            del columns["model"]
        return columns

    def messages(self) -> tuple[dict[str, Array], Array | None]:
        """Return the time and sender of every message, and the values if they were recorded."""
        times = np.array(self._times)
        senders = np.array(self._senders, dtype=int)
        order = np.lexsort((senders, times))
        values = np.concatenate(self._transcript)[order] if self._transcript else None
        return {"time": times[order], "sender": senders[order]}, values

    def tables(self) -> dict[str, dict[str, Array]]:
        """Join the logged rows of each table, in the order of its first two columns."""
        parts: dict[str, list[dict[str, Array]]] = defaultdict(list)
        for logged in self.of(Logged):
            parts[logged.table].append(logged.columns)
        tables = {}
        for table, rows in parts.items():
            columns = {name: np.concatenate([part[name] for part in rows]) for name in rows[0]}
            order = np.lexsort(list(columns.values())[1::-1])
            tables[table] = {name: values[order] for name, values in columns.items()}
        return tables

    def series(self, kind: type[Sample]) -> tuple[Array, Array] | tuple[None, None]:
        """Join all workers' samples. Returns the times, and a block of values for each time."""
        samples = [sample for sample in self.of(kind) if len(sample.indices)]
        if not samples:
            return None, None
        times = np.unique([sample.time for sample in samples])
        count = max(sample.indices.max() for sample in samples) + 1
        blocks = np.full((len(times), count, *samples[0].values.shape[1:]), np.nan)
        for sample in samples:
            blocks[np.searchsorted(times, sample.time), sample.indices] = sample.values
        return times, blocks
