"""One agent's share of the files, as that agent reads it."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayopt.arrays import Array
from rayopt.data import limits
from rayopt.data.columns.batch import Batch
from rayopt.data.columns.cells import Cells
from rayopt.data.columns.selection import lookup
from rayopt.data.formats.detect import open_table
from rayopt.data.formats.files import File
from rayopt.data.formats.table import Span, Table
from rayopt.data.options import ReadOptions
from rayopt.errors import InputError


@dataclass
class Part:
    """Part `index` of `count` of a file. The driver has looked into it only if `table` is set."""

    file: File
    index: int = 0
    count: int = 1
    table: Table | None = None
    span: Span = (0, 0)

    def open(self, options: ReadOptions, hints: Sequence[str]) -> Table:
        if self.table is None:
            self.table = open_table(self.file, options, hints)
        return self.table

    def batches(
        self, names: Sequence[str], text: Collection[str], blank_rows: bool = False
    ) -> Iterator[Batch]:
        """Batches under the given names, however this file spells them."""
        assert self.table is not None
        own = {name: self.table.header.find(name) or name for name in names}
        distinct = list(dict.fromkeys(own.values()))
        for batch in self.table.batches(self.span, distinct, [own[n] for n in text], blank_rows):
            batch.cells = {name: batch.cells[spelt] for name, spelt in own.items()}
            yield batch


@dataclass
class Shard:
    parts: list[Part]
    # With --partition-by: the column, and the values whose rows are this agent's (None: a gap).
    only: tuple[str, frozenset[str | None]] | None = None

    def batches(self, names: Sequence[str], text: Collection[str]) -> Iterator[Batch]:
        for part in self.parts:
            if self.only is None:
                yield from part.batches(names, text)
                continue
            column, mine = self.only
            for batch in part.batches([*names, column], [*text, column]):
                levels, codes = batch.cells[column].levels()
                rows = np.flatnonzero(np.array([level in mine for level in [*levels, None]])[codes])
                if len(rows):
                    yield _subset(batch, rows)


def _subset(batch: Batch, rows: Array) -> Batch:
    cells: dict[str, Cells] = {name: own.take(rows) for name, own in batch.cells.items()}
    return Batch(cells, len(rows), lambda row: batch.place(int(rows[row])))


def whole(part: Part, options: ReadOptions, hints: Sequence[str]) -> Part:
    """A part that is a whole file, ready to be read."""
    part.span = part.open(options, hints).span(0, 1, [])
    return part


def distinct_values(task: tuple[Part, ReadOptions, Sequence[str], str]) -> set[str]:
    """The values of one column of one file: a task for an actor."""
    part, options, hints, column = task
    name = lookup(whole(part, options, hints).open(options, hints).header, column, "--partition-by")
    found: set[Any] = set()
    for batch in part.batches([name], [name]):
        levels, codes = batch.cells[name].levels()
        found |= {levels[code] for code in np.unique(codes[codes >= 0])}
        if len(found) > limits.MAX_PARTITIONS:
            raise InputError(
                f'Column "{name}" has more than {limits.MAX_PARTITIONS:,} values, the limit for '
                "--partition-by. Choose a coarser column."
            )
    return found
