"""A number for each cluster, the same at every agent and from every format, with nothing agreed."""

import hashlib
import re

import numpy as np
import pyarrow as pa

from rayopt.arrays import Array
from rayopt.data.columns.cells import Cells, TextCells

_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")


def _of_text(level: str) -> int:
    if _WHOLE.fullmatch(level):
        return int(level)
    return int.from_bytes(hashlib.blake2b(level.encode(), digest_size=8).digest(), signed=True)


def keys_of(cells: Cells) -> Array:
    if cells.raw is not None and pa.types.is_integer(cells.raw.type):  # floats would merge long ids
        return cells.raw.fill_null(0).to_numpy().astype(np.int64)
    levels, codes = cells.levels()
    known = cells.vocabulary.recodings if isinstance(cells, TextCells) else {}
    if "" not in known:  # no column has that name
        known[""] = np.array([*map(_of_text, levels), 0], np.int64)
    return known[""][codes]
