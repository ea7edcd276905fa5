"""A number for each level of a cluster or an absorbed effect, with nothing agreed among the agents.

A whole number is its own key, and any other level's is a hash of its name. Saved models hold keys,
so neither rule may change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayopt.data.columns.cells import Cells, TextCells
from rayopt.data.columns.values import matches
from rayopt.numerics.arrays import PAST_EXACT, Array, hashes

PAST_WHOLE = 10**18  # from here on, a whole number is hashed as text is
_WHOLE = r"^(0|-?[1-9][0-9]{0,17})$"
_JOINT = "^"  # between the levels of a combination, as between its columns


@dataclass(frozen=True)
class Keys:
    values: Array
    levels: pa.Array | None = None  # as text, or null where a level is its key
    codes: Array | None = None  # each row's place among `levels`
    parts: Sequence["Keys"] = ()  # if a level is a combination of several columns' levels

    def __getitem__(self, rows: Array | slice) -> "Keys":
        codes = None if self.codes is None else self.codes[rows]
        return Keys(self.values[rows], self.levels, codes, [part[rows] for part in self.parts])

    def names(self) -> pa.Array:
        """Each row's level, or null where that is its key."""
        if self.parts:
            joint = pa.scalar(_JOINT, pa.large_string())
            return pc.binary_join_element_wise(*(part.texts() for part in self.parts), joint)
        if self.levels is None:
            return pa.nulls(len(self.values), pa.large_string())
        return self.levels.take(self.codes)

    def texts(self) -> pa.Array:
        """Each row's level."""
        return self.names().fill_null(pa.array(self.values).cast(pa.large_string()))


def _tabulation_hashes(texts: pa.Array) -> Array:
    """Hash each text, by adding up a random number for every byte and its place."""
    _, ends, content = texts.buffers()
    offsets = np.frombuffer(ends, np.int64, len(texts) + 1)
    letters = np.frombuffer(content or b"", np.uint8, offsets[-1])
    places = np.arange(len(letters)) - np.repeat(offsets[:-1], np.diff(offsets))
    sums = np.append(np.uint64(0), hashes((places + 1 << 8) + letters).cumsum())
    return np.diff(sums[offsets]).view(np.int64)


def keys_of_names(names: list[str]) -> tuple[Array, pa.Array | None]:
    """The keys, and the names that are not their own keys. One more entry stands for a gap."""
    texts = pa.array([*names, "0"], pa.large_string())
    whole = matches(texts, _WHOLE)
    numbers = pc.if_else(whole, texts, "0").cast(pa.int64()).to_numpy()
    if whole.all():
        return numbers, None
    return np.where(whole, numbers, _tabulation_hashes(texts)), pc.if_else(whole, None, texts)


def _whole_numbers(cells: Cells) -> Array | None:
    if cells.kind != "number" or (cells.raw is not None and pa.types.is_decimal(cells.raw.type)):
        return None
    numbers = cells.read("number")
    integers = cells.raw is not None and pa.types.is_integer(cells.raw.type)
    if integers and numbers.min(initial=0) > -PAST_EXACT and numbers.max(initial=0) < PAST_EXACT:
        return numbers.astype(np.int64)  # a gap is NaN, which fails those tests
    numbers = np.nan_to_num(numbers, posinf=np.inf, neginf=np.inf)
    largest = np.abs(numbers).max(initial=0)
    if largest < PAST_EXACT:
        keys = numbers.astype(np.int64)
        return keys if (keys == numbers).all() else None
    if cells.raw is not None and pa.types.is_integer(cells.raw.type) and largest < PAST_WHOLE:
        return pc.fill_null(cells.raw, 0).to_numpy().astype(np.int64)
    return None


def _keys_of_one(cells: Cells) -> Keys:
    whole = _whole_numbers(cells)
    if whole is not None:
        return Keys(whole)
    names, codes = cells.shared_levels()
    if isinstance(cells, TextCells):
        keys, texts = cells.vocabulary.keys = cells.vocabulary.keys or keys_of_names(names)
    else:
        keys, texts = keys_of_names(names)
    codes = np.where(codes < 0, len(names), codes)
    return Keys(keys[codes], texts, None if texts is None else codes)


def paired(first: Array, second: Array) -> Array:
    """One key for each pair of keys."""
    return hashes(first + 1).view(np.int64) + second


def keys_of(*columns: Cells) -> Keys:
    """The keys of a column's levels, or of several columns' combinations. A gap's means nothing."""
    parts = [_keys_of_one(cells) for cells in columns]
    if len(parts) == 1:
        return parts[0]
    return Keys(reduce(paired, (part.values for part in parts)), parts=parts)
