"""One column of one batch, read as whatever its role needs. Each distinct text is parsed once."""

import re
import unicodedata
from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayopt.arrays import Array
from rayopt.data.columns import values
from rayopt.data.columns.values import Notation

_PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


class Cells:
    """Numbers, dates or booleans that the format itself has typed; NaN marks a gap."""

    def __init__(self, numbers: Array, kind: str = "number") -> None:
        self._numbers, self.kind = numbers, kind

    @cached_property
    def missing(self) -> Array:
        return np.isnan(self._numbers)

    def read(self, kind: str, order: str | None = None, explicit: bool = False) -> Array:
        """The cells as "number", "boolean" or "date"; NaN where they are not."""
        return self._numbers if kind == self.kind else np.full(len(self._numbers), np.nan)

    def levels(self) -> tuple[list[str], Array]:
        """The distinct values as text, and each cell's index among them, or −1."""
        distinct, codes = np.unique(self._numbers, return_inverse=True)
        distinct = distinct[~np.isnan(distinct)]
        if self.kind == "date":
            stamps = np.datetime_as_string((distinct * 86_400).round().astype("datetime64[s]"))
            names = [stamp.removesuffix("T00:00:00").replace("T", " ") for stamp in stamps]
        elif self.kind == "boolean":
            names = [str(bool(value)) for value in distinct]
        else:
            names = [values.level_text(value) for value in distinct.tolist()]
        return names, np.where(self.missing, -1, codes)

    def take(self, rows: Array) -> "Cells":
        return Cells(self._numbers[rows], self.kind)

    def shown(self, row: int) -> str:
        names, codes = self.levels()
        text = names[codes[row]] if codes[row] >= 0 else ""
        return text if len(text) <= 40 else text[:37] + "..."


class TextCells(Cells):
    def __init__(self, text: pa.Array, notation: Notation, extra_gaps: Sequence[str]) -> None:
        coded = pc.dictionary_encode(pc.fill_null(text, ""))
        self.kind, self.notation = "text", notation
        self.distinct, self.codes = values.trimmed(coded.dictionary), coded.indices.to_numpy()
        self._gaps = values.gaps(self.distinct, extra_gaps)

    @cached_property
    def missing(self) -> Array:
        return self._gaps[self.codes]

    @cached_property
    def _as_numbers(self) -> Array:
        return values.numbers(self.distinct, self.notation)

    def read(self, kind: str, order: str | None = None, explicit: bool = False) -> Array:
        if kind == "date":
            parsed = values.dates(self.distinct, order or "dmy", explicit)
        else:
            parsed = values.booleans(self.distinct) if kind == "boolean" else self._as_numbers
        return np.where(self._gaps, np.nan, parsed)[self.codes]

    def take(self, rows: Array) -> Cells:
        some = copy(self)
        some.codes, some.missing = self.codes[rows], self.missing[rows]
        return some

    def levels(self) -> tuple[list[str], Array]:
        names = self.distinct.to_pylist()
        # Neither a system's line ends nor its way of composing accents makes another level.
        for k in np.flatnonzero(values.matches(self.distinct, r"[^ -~]")):
            names[k] = unicodedata.normalize("NFC", re.sub(r"\r\n?", "\n", names[k])).replace(
                "\xa0", " "
            )
        # 3.0, +3 and 3 are one level, and so are TRUE and true. A code such as 007 is kept.
        for k in np.flatnonzero(values.matches(self.distinct, r"^[+-]?\d+[.,]\d*$|^\+\d+$")):
            whole = re.fullmatch(r"([+-]?\d+)[.,]0{0,2}|([+-]?\d+)(?:\.0*)?", names[k])
            if whole:
                names[k] = (whole[1] or whole[2]).lstrip("+")
            elif self.notation.decimal in names[k]:
                names[k] = values.level_text(float(names[k].replace(",", ".")))
        for k in np.flatnonzero(values.matches(self.distinct, "^(true|false)$")):
            names[k] = names[k].capitalize()
        return names, np.where(self.missing, -1, self.codes)


def cells_of(column: pa.Array, notation: Notation, extra_gaps: Sequence[str]) -> Cells | None:
    """None for a type that has no reading, such as a list."""
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return cells_of(column.dictionary_decode(), notation, extra_gaps)
    if types.is_timestamp(kind) or types.is_duration(kind) or types.is_time(kind):
        whole = column.view(pa.int32() if kind.bit_width == 32 else pa.int64())
        return Cells(_floats(whole) / _PER_DAY[kind.unit], "date")
    if types.is_date(kind):
        return Cells(_floats(column.cast(pa.date32()).view(pa.int32())), "date")
    if types.is_boolean(kind):
        return Cells(_floats(column), "boolean")
    if (
        types.is_floating(kind)
        or types.is_integer(kind)
        or types.is_decimal(kind)
        or types.is_null(kind)
    ):
        numbers = _floats(column)
        if extra_gaps:
            marks = values.numbers(pa.array(extra_gaps), Notation())
            numbers = np.where(np.isin(numbers, marks), np.nan, numbers)
        return Cells(numbers)
    try:
        return (
            None
            if types.is_nested(kind)
            else TextCells(column.cast(pa.string()), notation, extra_gaps)
        )
    except pa.ArrowException:
        return None


def _floats(column: pa.Array) -> Array:
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    if not column.null_count:  # straight from the buffer: to_numpy would import pandas
        return np.frombuffer(column.buffers()[1] or b"", float, len(column), 8 * column.offset)
    return column.to_numpy(zero_copy_only=False)
