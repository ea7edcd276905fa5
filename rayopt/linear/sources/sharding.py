"""The driver's side of reading: it looks at headers, and deals the rows out to the agents."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from rayopt.data.columns.spelling import in_order
from rayopt.data.formats.columnar import TypedTable
from rayopt.data.formats.detect import open_table
from rayopt.data.formats.files import File
from rayopt.data.formats.frames import DATASET, Frame, StoredBlock, as_arrow
from rayopt.data.formats.table import Span, Table, even_span
from rayopt.data.options import ReadOptions
from rayopt.data.sources.shard import Part, Shard, distinct_values, partition_levels
from rayopt.errors import InputError
from rayopt.linear.encoding.options import ColumnOptions
from rayopt.linear.encoding.selection import select
from rayopt.linear.sources.arrays import ENTRIES_PER_AGENT
from rayopt.linear.sources.base import Dataset, Extent, Source, TaskRunner
from rayopt.linear.sources.reader import FileReader

_INSPECTED = 8  # files whose headers the driver checks early; the agents check the rest
_NAMED = 8  # files, in the summary
_NAMES_WIDTH = 72  # letters; where the files' names take more, the summary names their folder
_TEXT_SLOWNESS = 2  # of parsing a byte of text, against decoding one of Parquet
_WIDE = 1000  # columns, past which an agent reads a header itself rather than is sent it
_SITES = 64  # more files than this are the parts of one table, not each someone's own
Block = tuple[Callable[[], object], int]  # what fetches it, and its number of rows


def _common_folder(names: Sequence[str]) -> str | None:
    """Return the deepest folder that holds all the files, if their names show one."""
    steps = zip(*(name.split("/")[:-1] for name in names), strict=False)
    folder = "".join(f"{step[0]}/" for step in takewhile(lambda step: len(set(step)) == 1, steps))
    return None if folder in ("", "/") or folder.endswith("://") else folder


class Tables(Source):
    """A source of tables. It checks their headers at once, before any actor starts."""

    def __init__(self, whole: Sequence[Part], options: ReadOptions, roles: ColumnOptions) -> None:
        self.whole = whole
        self.options = options
        self.roles = roles
        self._values: list[str] = []  # of the column to partition by
        self._folders: list[str | None] | None = None  # each file's, if its folders give it
        headers = [part.table.full_header for part in whole if part.table]
        headers = [header for header in headers if not header.empty]
        if headers:
            select(headers, roles)
        if roles.partition_by:
            for header in headers:
                header.require(roles.partition_by, "--partition-by")

    @property
    def partitioned(self) -> bool:
        return self.roles.partition_by is not None

    def description(self) -> dict[str, object]:
        names = list(dict.fromkeys(part.file.name for part in self.whole))
        facts: dict[str, object] = {
            "formula": self.roles.formula,
            "data": names[:_NAMED],
            "files": len(names),
        }
        in_folders = any(part.file.partitions for part in self.whole)
        if len(names) > 1 and (in_folders or len(", ".join(names)) > _NAMES_WIDTH):
            facts["folder"] = _common_folder(names)
        return facts

    def own_agents(self, wanted: int | None, run: TaskRunner) -> int | None:
        column = self.roles.partition_by
        if column is None:
            return wanted
        self._folders = partition_levels([part.file for part in self.whole], column, self.options)
        if self._folders is None:
            tasks = [(part, self.options, self.roles.mentioned, column) for part in self.whole]
            found = set().union(*run(distinct_values, tasks))
        else:
            found = {level for level in self._folders if level is not None}
        self._values = in_order(found)
        count = len(self._values)
        if not count:
            raise InputError(f'Column "{column}" has no values to partition by.')
        if wanted not in (None, count):
            raise InputError(f'"{column}" has {count} values, one for each agent, not {wanted}.')
        return count

    def split(self, agents: int) -> Dataset:
        column = self.roles.partition_by
        if column is None:
            return self._in_order(agents)
        shards = []
        for k, value in enumerate(self._values):
            mine = frozenset([value, None] if k == 0 else [value])  # the first also takes gaps
            if self._folders is None:
                parts = [replace(part) for part in self.whole]
                shards.append(Shard(parts, (column, mine)))
            else:
                pairs = zip(self.whole, self._folders, strict=True)
                shards.append(Shard([replace(part) for part, level in pairs if level in mine]))
        names = [f"{column}={value}" for value in self._values]
        return Dataset(FileReader(self.options, self.roles, private=True), shards, names)

    def _in_order(self, agents: int) -> Dataset:
        raise NotImplementedError


def _if_narrow(table: Table | None) -> Table | None:
    return table if table and len(table.header.names) <= _WIDE else None


class Files(Tables):
    """Files. One with a pin exists only on its node, and the driver never opens it."""

    def __init__(
        self,
        files: Sequence[File],
        options: ReadOptions,
        roles: ColumnOptions,
        pins: Sequence[str | None] | None = None,
    ) -> None:
        self.pins = pins
        visible = [file for k, file in enumerate(files) if not (pins and pins[k])]
        inspected = 1 if any(file.remote for file in visible) else _INSPECTED  # each is a download
        tables: dict[File, Table] = {
            file: open_table(file, options, roles.mentioned) for file in visible[:inspected]
        }
        parts = [Part(file, table=tables.get(file), order=k) for k, file in enumerate(files)]
        super().__init__(parts, options, roles)

    def extent(self) -> Extent | None:
        if any(self.pins or []):
            return None
        first = self.whole[0].table
        size = sum(part.file.size or 0 for part in self.whole)
        slowness = 1 if isinstance(first, TypedTable) else _TEXT_SLOWNESS
        return Extent(slowness * size, len(first.header.names) if first else 0)

    @property
    def pooled(self) -> bool:
        return len(self.whole) > _SITES and self.pins is None and not self.roles.partition_by

    def own_agents(self, wanted: int | None, run: TaskRunner) -> int | None:
        """Return the number of agents that is settled, which is one for each of several files."""
        several = len(self.whole) > 1 or self.pins is not None
        return super().own_agents(wanted, run) or (len(self.whole) if several else None)

    def _in_order(self, agents: int) -> Dataset:
        """One agent for each file, files grouped for fewer agents, or cut in order for more."""
        count = len(self.whole)
        if any(self.pins or []) and agents != count:
            raise InputError(f"Pinned files give one agent each, so there must be {count} agents.")
        shards, names = [], []
        tables = {part.file: _if_narrow(part.table) for part in self.whole}
        if agents <= count:
            for k in range(agents):
                files = self.whole[slice(*even_span(count, k, agents))]
                shards.append(Shard([replace(part, table=tables[part.file]) for part in files]))
                more = f" and {len(files) - 1} more" if len(files) > 1 else ""
                names.append(files[0].file.name + more)
        else:
            for k, part in enumerate(self.whole):
                pieces = len(range(*even_span(agents, k, count)))
                for index in range(pieces):
                    shards.append(
                        Shard([Part(part.file, index, pieces, tables[part.file], order=k)])
                    )
                    names.append(
                        f"{part.file} (part {index + 1})" if pieces > 1 else part.file.name
                    )
        parts_of_one = any(dict(p.file.partitions).keys() - p.file.above for p in self.whole)
        private = 1 < count == agents and not parts_of_one
        return Dataset(FileReader(self.options, self.roles, private), shards, names, self.pins)


class Frames(Tables):
    """A table in the driver's memory. Each agent is sent its own rows."""

    def __init__(self, data: object, options: ReadOptions, roles: ColumnOptions) -> None:
        self.table = as_arrow(data)
        frame = Frame(self.table, options)
        super().__init__([Part(frame.file, table=frame)], options, roles)

    def extent(self) -> Extent:
        return Extent(self.table.get_total_buffer_size(), self.table.num_columns)

    def default_agents(self, cpus: int) -> int:
        return min(cpus, self.table.num_rows * self.table.num_columns // ENTRIES_PER_AGENT + 1)

    def _in_order(self, agents: int) -> Dataset:
        spans = [even_span(self.table.num_rows, k, agents) for k in range(agents)]
        frames = [Frame(self.table, self.options, span) for span in spans]
        shards = [Shard([Part(frame.file, table=frame, order=k)]) for k, frame in enumerate(frames)]
        names = [f"agent {k}" for k in range(agents)]
        return Dataset(FileReader(self.options, self.roles), shards, names)


@dataclass(kw_only=True)
class BlockPart(Part):
    block: Block
    within: Span  # its rows in the block
    first: int

    remote = True

    def open(self, options: ReadOptions, hints: Sequence[str]) -> Table:
        if self.table is None:
            self.table = StoredBlock(self.file, options, *self.block, self.within, self.first)
        return self.table


def block_parts(blocks: Sequence[Block], span: Span | None = None) -> list[Part]:
    """The parts that hold these rows of the dataset, or all of them."""
    ends = np.cumsum([rows for _, rows in blocks], dtype=int)
    if not ends.any():
        raise InputError("The dataset is empty: it has no rows.")
    start, stop = span or (0, int(ends[-1]))
    parts: list[Part] = []
    for k in range(np.searchsorted(ends, start, "right"), np.searchsorted(ends, stop) + 1):
        before = int(ends[k]) - blocks[k][1]
        first, last = max(start, before), min(stop, int(ends[k]))
        if last > first:
            file, within = (
                File(f"{DATASET} {first} {last}", DATASET),
                (first - before, last - before),
            )
            parts.append(BlockPart(file, order=first, block=blocks[k], within=within, first=first))
    return parts


class RayDataset(Tables):
    def __init__(self, blocks: Sequence[Block], options: ReadOptions, roles: ColumnOptions) -> None:
        self._blocks = blocks
        self._rows = sum(rows for _, rows in blocks)
        super().__init__(block_parts(blocks), options, roles)

    def default_agents(self, cpus: int) -> int:
        return min(cpus, self._rows)

    def _in_order(self, agents: int) -> Dataset:
        if agents > self._rows:
            raise InputError(f"The dataset has {self._rows:,} rows, too few for {agents} agents.")
        spans = (even_span(self._rows, k, agents) for k in range(agents))
        shards = [Shard(block_parts(self._blocks, span)) for span in spans]
        names = [f"agent {k}" for k in range(agents)]
        return Dataset(FileReader(self.options, self.roles), shards, names)
