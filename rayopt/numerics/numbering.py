"""Numbering 64-bit keys from zero: by a table if they lie close together, and else by hashing."""

from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from rayopt.numerics.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

_SLOTS_PER_KEY = 4  # a table up to this long is no larger than a hash table, and thrice as quick


def _narrow_range(keys: Array) -> tuple[int, int] | None:
    """The least and the greatest key, if a table can have a slot for each number between them."""
    if not len(keys):
        return 0, 0
    least, greatest = int(keys.min()), int(keys.max())
    return (least, greatest) if greatest - least < _SLOTS_PER_KEY * len(keys) else None


def numbered(keys: Array) -> tuple[Array, Array]:
    """Return each key's place among the distinct ones, and those."""
    ends = _narrow_range(keys)
    if ends is None:
        encoded = pa.array(keys).dictionary_encode()
        return encoded.indices.to_numpy().astype(np.intp), encoded.dictionary.to_numpy()
    least, greatest = ends
    slots = keys - least
    met = np.zeros(greatest - least + 1, bool)
    met[slots] = True
    distinct = np.flatnonzero(met) + least
    return (slots if met.all() else (met.cumsum() - 1).take(slots)), distinct


class KeyIndex:
    """Finds keys among some distinct ones. Threads may share it."""

    def __init__(self, keys: Array) -> None:
        self._hashed: pd.Index | None = None
        ends = _narrow_range(keys)
        if ends is None:
            import pandas

            self._hashed = pandas.Index(keys)
            self._hashed.get_indexer(keys[:1])  # builds its table, which threads must not do
        else:
            self._least, greatest = ends
            self._table = np.full(greatest - self._least + 2, -1)  # the last is for any other key
            self._table[keys - self._least] = np.arange(len(keys))

    def places(self, keys: Array) -> Array:
        """Each key's place, or −1 if it has none."""
        if self._hashed is not None:
            return self._hashed.get_indexer(keys)
        slots = (keys - self._least).view(np.uint64)  # a lesser key wraps round, past the end
        return self._table.take(np.minimum(slots, len(self._table) - 1).view(np.int64))
