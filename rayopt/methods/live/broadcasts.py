"""What each agent last sent, and the integral of all that it has sent, as one worker knows them.

A flow that integrates Lx̂ ends on the optimum only if both ends of every link integrate the same
values, and in real time they do not: a message is in force at its sender before it arrives. So the
integral is not added up. Between two of its messages, agent j's integral is a straight line,

    S_j(t) = c_j + t·x̂_j,    and a message at time t changes c_j by −t·Δx̂_j.

Whoever has j's latest x̂_j and c_j has the same line as j, whatever came late or never. An agent
reads ∫Lx̂ off the lines, at the time on its own clock. If that is off by δ, the error is δ·Lx̂, which
vanishes as the agents agree. And c_j, unlike S_j, stops growing then, so it keeps its digits.

A message gives Δx̂ in single precision, and the sender too adds that rounded change to its x̂. What
is rounded away, 6e-8 of the change, is part of the next one.
"""

import struct

import numpy as np

from rayopt.numerics.arrays import Array
from rayopt.runtime.post import Letter
from rayopt.runtime.rounds import Links

_STAMP = struct.Struct("<qd")  # the sender's tick, and the time at which its lines bend


def tick_of(letter: Letter) -> int:
    return int(_STAMP.unpack_from(letter.content)[0])


class Broadcasts:
    """Its arrays have a row for each agent here, and then one for each that they listen to."""

    def __init__(self, links: Links, first: Array, integrated: int) -> None:
        """`first` has the first message of each agent here. So many columns are `integrated`."""
        self._links = links
        self._integrated = integrated
        self.values = np.zeros((links.table_size, first.shape[1]))
        self.values[: len(first)] = first
        self._intercepts = np.zeros((links.table_size, integrated))
        self.unheard = set(links.imports)  # the workers whose first letter has yet to come
        self.message_size = 4 * first.shape[1] + 2  # bytes: the change, and its power of two

    def integrals(self, differences: Array, t: float) -> Array:
        """Return ∫(x̂_i − x̂_j) on every edge up to time t, given x̂_i − x̂_j."""
        return self._links.differences(self._intercepts) + t * differences[:, : self._integrated]

    def send(self, who: Array, values: Array, tick: int, t: float) -> dict[int, bytes]:
        """Put the rows of `who` in force from time t. Returns their letters, by worker."""
        rows = np.flatnonzero(who)
        changes = values[rows] - self.values[rows]
        powers = np.frexp(np.abs(changes).max(axis=1))[1].astype("<i2")  # singles' range is narrow
        singles = np.ldexp(changes, -powers[:, None]).astype("<f4")
        self._change(rows, powers, singles, t)
        letters = {}
        for worker, wanted in self._links.exports.items():
            if (mask := who[wanted]).any():
                places = np.searchsorted(rows, wanted[mask])
                parts = (np.packbits(mask), powers[places], singles[places])
                letters[worker] = _STAMP.pack(tick, t) + b"".join(part.tobytes() for part in parts)
        return letters

    def whole(self, worker: int, tick: int) -> bytes:
        """Return a letter with the lines of all the agents here to which `worker` listens."""
        wanted = self._links.exports[worker]
        lines = np.hstack([self.values[wanted], self._intercepts[wanted]])
        return _STAMP.pack(tick, 0.0) + lines.astype("<f8").tobytes()

    def take(self, letter: Letter) -> None:
        place, width = self._links.imports[letter.sender], self.values.shape[1]
        count, content, offset = place.stop - place.start, letter.content, _STAMP.size
        if letter.whole:
            lines = np.frombuffer(content, "<f8", offset=offset).reshape(count, -1)
            self.values[place], self._intercepts[place] = lines[:, :width], lines[:, width:]
            self.unheard.discard(letter.sender)
            return
        mask = np.frombuffer(content, np.uint8, -(-count // 8), offset)
        rows = place.start + np.flatnonzero(np.unpackbits(mask))
        powers = np.frombuffer(content, "<i2", len(rows), offset + mask.nbytes)
        singles = np.frombuffer(content, "<f4", offset=offset + mask.nbytes + powers.nbytes)
        self._change(rows, powers, singles.reshape(-1, width), _STAMP.unpack_from(content)[1])

    def _change(self, rows: Array, powers: Array, singles: Array, t: float) -> None:
        """Bend some lines at time t. Sender and receiver both do it here, to get the same bits."""
        before = self.values[rows]
        self.values[rows] = after = before + np.ldexp(singles.astype(float), powers[:, None])
        self._intercepts[rows] -= t * (after - before)[:, : self._integrated]
