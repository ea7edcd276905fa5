"""One column of a model's data: its kind, and its cells as numbers or as codes."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from rayopt.arrays import Array
from rayopt.data.columns.batch import Batch
from rayopt.data.columns.cells import Cells, TextCells
from rayopt.data.columns.selection import flag
from rayopt.errors import InputError

UNSEEN = -2  # the code of a level that the encoding does not have; −1 is a gap


@dataclass
class Column:
    name: str
    kind: Literal["number", "boolean", "date", "category"]
    levels: list[str] = field(default_factory=list)  # the first has no column of its own
    order: str | None = None  # of day and month

    @cached_property
    def _index(self) -> dict[str, int]:
        return {level: k for k, level in enumerate(self.levels)}

    def gaps(self, cells: Cells) -> Array:
        return cells.unlabelled if self.kind == "category" else cells.missing

    def codes(self, cells: Cells) -> Array:
        names, codes = cells.levels()
        recodings = cells.vocabulary.recodings if isinstance(cells, TextCells) else {}
        known, table = recodings.get(self.name, (None, None))
        if known is not self.levels:
            table = np.array([*(self._index.get(name, UNSEEN) for name in names), -1], np.int32)
            recodings[self.name] = self.levels, table
        return table.take(codes)

    def read(self, batch: Batch, role: str = "feature") -> Array:
        """The cells as numbers, or as level codes; NaN for a gap. Anything else is refused."""
        cells = batch.cells[self.name]
        if self.kind == "category":
            codes = self.codes(cells)
            gaps = cells.unlabelled
            as_they_are = role in ("feature", "new") and not gaps.any()
            return codes if as_they_are else np.where(gaps, np.nan, codes)
        values = cells.read(self.kind, self.order, explicit=True)
        if self.kind == "boolean" and (np.isnan(values) & ~cells.missing).any():
            bits = cells.read("number")
            values = np.where((bits == 0) | (bits == 1), bits, values)
        finite = np.isfinite(values)
        if not finite.all() and (wrong := ~finite & ~cells.missing).any():
            raise self._refusal(batch, int(np.argmax(wrong)), values, role)
        return values

    def _refusal(self, batch: Batch, row: int, values: Array, role: str) -> InputError:
        cells, name = batch.cells[self.name], self.name
        shown = cells.shown(row)
        wanted = {"number": "a number", "date": "a date", "boolean": "true or false"}[self.kind]
        fault = "infinite" if np.isinf(values[row]) else f"not {wanted}"
        ways = [flag("--missing-value", shown)]
        if (
            isinstance(cells, TextCells)
            and set(shown) <= set("0123456789.,-")
            and self.kind == "number"
        ):
            ways.insert(0, "--decimal (if the file's decimal mark was misjudged)")
        if role == "feature":
            if fault != "infinite":
                ways.append(flag("--categorical", name))
            ways.append(flag("--drop", name))
        elif role == "label":
            ways.append(flag("--categorical", name))
        again = " The header seems to be repeated there." if shown == name else ""
        return InputError(
            f'{batch.place(row)}: column "{name}" holds "{shown}", which is {fault}.{again} '
            f"Correct it, or pass {' or '.join(ways)}."
        )
