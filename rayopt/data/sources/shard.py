"""One agent's share of the files, as that agent reads it."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import pyarrow as pa

from rayopt.data import limits
from rayopt.data.columns.batch import Batch, Header
from rayopt.data.columns.cells import Cells, cells_of
from rayopt.data.columns.values import Gaps, Notation
from rayopt.data.formats.columnar import TypedTable
from rayopt.data.formats.detect import open_table
from rayopt.data.formats.files import File, fetching_ahead
from rayopt.data.formats.parquet import BUNDLE_BYTES, SMALL_FILE_BYTES, Parquet, bundles
from rayopt.data.formats.remote import KEPT_BYTES, SMALL_BYTES, Piece
from rayopt.data.formats.table import Empty, Span, Table
from rayopt.data.options import ReadOptions
from rayopt.errors import InputError
from rayopt.numerics.arrays import Array
from rayopt.runtime import meter

_WORTH_BUNDLING = 16  # files; fewer are read sooner than `pyarrow.dataset` is imported
_KEPT_PARTS = 2  # of a shard, that may keep what they have unpacked from one pass to the next


@dataclass
class Part:
    """Part `index` of `count` of a file. The driver has looked into it only if `table` is set."""

    file: File
    index: int = 0
    count: int = 1
    table: Table | None = None
    span: Span = (0, 0)
    order: int = 0  # of its file, among all the source's
    position: int | None = None  # of its first row in the source, once the rows are counted

    remote = False  # whether opening it in the driver would bring rows there

    def __getstate__(self) -> tuple[dict[str, object], bytes | None]:
        """Send along a small file that the driver has fetched, or each actor would fetch it too."""
        stored = self.file.remote
        shared = self.count > 1 or not self.file.may_be_empty  # a site's own file stays its own
        return vars(self), stored.content_at_hand() if stored and shared else None

    def __setstate__(self, state: tuple[dict[str, object], bytes | None]) -> None:
        attributes, content = state
        vars(self).update(attributes)
        if content is not None and self.file.remote is not None:
            self.file.remote.adopt(content)

    def prefetch(self) -> Piece | None:
        """Begin to fetch what is needed next: a small file, or the head of one still to open."""
        return self.file.prefetch(only_small=self.table is not None)

    @property
    def size(self) -> float:
        return self.table.size / self.count if self.table else 0.0

    def bytes_before(self, position: int) -> float:
        first, stop = self.span
        return self.size * min((position - first) / max(stop - first, 1), 1.0)

    def open(self, options: ReadOptions, hints: Sequence[str]) -> Table:
        if self.table is None:
            self.table = open_table(self.file, options, hints)
        return self.table

    def batches(
        self, names: Sequence[str], text: Collection[str], blank_rows: bool = False
    ) -> Iterator[Batch]:
        """Yield batches of the columns `names`, however this file spells them."""
        table = self.table
        assert table is not None
        header = table.full_header
        if header.empty:
            return
        spellings = {name: header.find(name) or name for name in names}
        wanted = dict.fromkeys(spellings.values())
        keys = [key for key in header.partitions if key in wanted]
        # Columns that its table gained after this file was written.
        absent = set(header.names).intersection(wanted).difference(table.header.names, keys)
        # Some column has to be read, if only to count the rows.
        stored = [n for n in wanted if n not in keys and n not in absent]
        stored = stored or [next(n for n in table.header.names if n not in table.header.unreadable)]
        first = self.span[0]
        exact = [spellings[name] for name in text if spellings[name] not in keys]
        for batch in table.batches(self.span, stored, exact, blank_rows):
            for key in keys:
                batch.cells[key] = _in_names(
                    table.partition_column(key, first, batch.rows),
                    table.options,
                    key in header.texts,
                )
            for name in absent:
                batch.cells[name] = _in_names(pa.nulls(batch.rows), table.options)
            first += batch.rows
            batch.cells = {name: batch.cells[spelt] for name, spelt in spellings.items()}
            yield batch


def _in_names(column: pa.Array, options: ReadOptions, typed: bool = False) -> Cells:
    """Cells whose texts come from the names of folders."""
    gaps = Gaps(options.missing_values, options.not_missing, typed=True)
    cells = cells_of(column, Notation(".", sure=True), gaps, typed=typed)
    assert cells is not None
    return cells


def partition_levels(
    files: Sequence[File], column: str, options: ReadOptions
) -> list[str | None] | None:
    """Each file's level of a column, if the folders of all of them give it."""
    texts = []
    for file in files:
        folders = dict(file.partitions)
        key = Header(file.name, tuple(folders)).find(column)
        if key is None:
            return None
        texts.append(folders[key])
    levels, codes = _in_names(pa.array(texts, pa.string()), options).shared_levels()
    return [levels[code] if code >= 0 else None for code in codes]


@dataclass
class Shard:
    parts: list[Part]
    # With --partition-by: the column, and the values whose rows are this agent's (None: a gap).
    only: tuple[str, frozenset[str | None]] | None = None
    track: meter.Track = field(default_factory=lambda: meter.Track(0.0))
    weight: str | None = None  # the column whose zeros make rows absent
    absent: int = 0  # such rows, in the last pass

    def opened(self, options: ReadOptions, hints: Sequence[str], numbered: bool) -> "Shard":
        """Return the shard with each part's table open. Many small Parquet files become one part.

        If rows are to be `numbered`, only files that follow one another in the source are joined.
        """

        def kind(pair: tuple[int, Part]) -> tuple[bool, int]:
            k, part = pair
            return _is_small(part), part.order - k if numbered else 0

        parts: list[Part] = []
        for (small, _), pairs in groupby(enumerate(self.parts), kind):
            run = [replace(part, position=None) for _, part in pairs]
            many = small and len(run) >= _WORTH_BUNDLING
            if many and isinstance(run[0].open(options, hints), Parquet | Empty):
                run = list(_bundled(run, options))
            parts += run
        for part in fetching_ahead(parts, _to_open):
            part.open(options, hints)
        return Shard(parts, self.only, meter.Track(sum(part.size for part in parts)))

    def batches(self, names: Sequence[str], text: Collection[str]) -> Iterator[Batch]:
        self.track.begin()
        self.absent = 0
        done = 0.0
        for part in fetching_ahead(self.parts, Part.prefetch):
            for batch in self._batches_of(part, names, text):
                yield batch
                self.track.advance(batch.rows, done + part.bytes_before(batch.end))
            done += part.size
            self.track.advance(0, done)
            if part.table and len(self.parts) > _KEPT_PARTS and self.only is None:
                part.table.release()

    def _present(self, batch: Batch) -> Array:
        """Mark the rows whose weight is not zero."""
        if self.weight is None:
            return np.ones(batch.rows, bool)
        return batch.cells[self.weight].read("number") != 0

    def count(self, part: Part, column: str) -> int:
        """Count the rows of a part that have any weight, whichever agent they are for."""
        if self.weight is None and isinstance(part.table, TypedTable):
            return part.span[1] - part.span[0]
        batches = part.batches([self.weight or column], ())
        return sum(int(self._present(batch).sum()) for batch in batches)

    def _mine(self, batch: Batch) -> Array:
        """Which rows have one of this agent's values in the column of --partition-by."""
        assert self.only is not None
        column, mine = self.only
        levels, codes = batch.cells[column].shared_levels()
        return np.array([level in mine for level in [*levels, None]])[codes]

    def _batches_of(
        self, part: Part, names: Sequence[str], text: Collection[str]
    ) -> Iterator[Batch]:
        by = [self.only[0]] if self.only else []
        position = part.position
        for batch in part.batches([*names, *by], [*text, *by]):
            wanted = self._present(batch)
            if position is not None:
                batch.positions = position + wanted.cumsum() - 1
                position += int(wanted.sum())
            mine = self._mine(batch) if by else np.True_
            self.absent += int((mine & ~wanted).sum())
            wanted &= mine
            if wanted.any():
                yield batch if wanted.all() else batch.take(np.flatnonzero(wanted))


def _to_open(part: Part) -> Piece | None:
    return None if part.table else part.prefetch()


def prefetch(shards: Sequence[Shard]) -> None:
    """Begin to fetch the agents' first files together, though the agents will take turns."""
    for part in (part for shard in shards[: KEPT_BYTES // SMALL_BYTES] for part in shard.parts[:1]):
        part.prefetch()


def _is_small(part: Part) -> bool:
    file = part.file
    return part.count == 1 and not file.member and (file.size or math.inf) < SMALL_FILE_BYTES


def _bundled(parts: Sequence[Part], options: ReadOptions) -> Iterator[Part]:
    orders = {part.file: part.order for part in parts}
    ends = np.cumsum([file.size for file in orders]) // BUNDLE_BYTES
    for _, group in groupby(zip(ends, orders, strict=True), lambda pair: pair[0]):
        for each in bundles([file for _, file in group], options):
            if isinstance(each, File):
                yield Part(each, order=orders[each])
            else:
                yield Part(each.file, table=each, order=orders[each.file])


def whole(part: Part, options: ReadOptions, hints: Sequence[str]) -> Part:
    """Open a part, and make it span its whole file."""
    part.span = part.open(options, hints).span(0, 1, [])
    return part


def distinct_values(task: tuple[Part, ReadOptions, Sequence[str], str]) -> set[str]:
    """The values of one column of one file: a task for an actor."""
    part, options, hints, column = task
    header = whole(part, options, hints).open(options, hints).full_header
    if header.empty:
        return set()
    name = header.require(column, "--partition-by")
    found: set[str] = set()
    for batch in part.batches([name], [name]):
        levels, codes = batch.cells[name].shared_levels()
        found |= {levels[code] for code in np.unique(codes[codes >= 0])}
        if len(found) > limits.MAX_PARTITIONS:
            raise InputError(
                f'Column "{name}" has more than {limits.MAX_PARTITIONS:,} values, the limit for '
                "--partition-by. Choose a coarser column."
            )
    return found
