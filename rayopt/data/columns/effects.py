"""The fitted effects of one absorbed column."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from rayopt.arrays import Array

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Effects:
    """Their mean over the training rows is zero."""

    column: str
    keys: Array  # see `keys.py`
    values: Array
    names: pa.Array  # null where a level is its key

    @cached_property
    def _index(self) -> "pd.Index":
        import pandas as pd

        return pd.Index(self.keys)

    def of(self, keys: Array) -> tuple[Array, Array]:
        """Each row's effect, and whether its level is unseen, and so has none."""
        places = self._index.get_indexer(keys)
        return np.where(places < 0, 0.0, self.values[places]), places < 0

    def series(self) -> "pd.Series":
        """By level: whole numbers if all of them are, and else text."""
        import pandas as pd

        levels = self.keys
        if self.names.null_count < len(levels):
            texts = pa.array(self.keys).cast(pa.large_string())
            levels = self.names.fill_null(texts).to_numpy(zero_copy_only=False)
        return pd.Series(
            self.values, pd.Index(levels, name=self.column), name="effect"
        ).sort_index()

    def as_arrays(self) -> dict[str, Array]:
        texts = self.names.fill_null("").cast(pa.large_binary()).to_pylist()
        return {
            "keys": self.keys,
            "values": self.values,
            "text": np.frombuffer(b"".join(texts), np.uint8),
            "lengths": np.array(list(map(len, texts)), np.int64),
        }

    @classmethod
    def from_arrays(cls, column: str, arrays: dict[str, Array]) -> "Effects":
        keys, values, lengths = arrays["keys"], arrays["values"], arrays["lengths"]
        if not len(np.unique(keys)) == len(keys) == len(values) == len(lengths):
            raise ValueError(f'the effects of "{column}" do not match their levels')
        offsets = pa.py_buffer(np.append(0, lengths.cumsum()).astype(np.int64))
        present = pa.py_buffer(np.packbits(lengths > 0, bitorder="little"))
        buffers = [present, offsets, pa.py_buffer(arrays["text"])]
        names = pa.Array.from_buffers(pa.large_string(), len(keys), buffers)
        names.validate(full=True)
        return cls(column, keys, values, names)
