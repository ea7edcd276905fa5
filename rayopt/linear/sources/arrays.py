"""Data that the user already holds as arrays, cut into one block of rows for each agent."""

import sys
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from rayopt.data.formats.table import even_span
from rayopt.errors import InputError, suggestion
from rayopt.linear.encoding.encoding import Encoding
from rayopt.linear.rows import Accumulator, Contents, Held, KeptRows, Layout, Reader, Rows
from rayopt.linear.sources.base import Dataset, Extent, Source, TaskRunner
from rayopt.numerics.arrays import Array
from rayopt.numerics.checksums import folded
from rayopt.numerics.design import DenseDesign
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.team import run_alone

Block: TypeAlias = Rows | Callable[[], Rows]  # or a function that fetches them within the actor
SPLITS = ("order", "shuffled", "skewed")
ENTRIES_PER_AGENT = 100_000  # fewer are not worth another actor


def checksum(previous: int, rows: Rows, durable: bool = True) -> int:
    """Add rows to a checksum. A `durable` one is slower, and the same in every release."""
    keys = [keys.values for keys in rows.groups]
    for array in (*keys, *rows.X.stored, rows.y, rows.weights, rows.offset):
        if array is not None:
            previous = zlib.crc32(array.ravel("K").data if durable else folded(array), previous)
    return previous


def _fetched(source: Block) -> list[Rows]:
    return [source() if callable(source) else source]


@dataclass(frozen=True)
class ArrayReader(Reader):
    """Reads one block of rows for each agent."""

    columns: list[str]
    rows: int
    target: str | None = None
    levels: list[str] | None = None
    encoding: Encoding | None = None
    libsvm_base: int | None = None
    facts: dict[str, object] = field(default_factory=dict)  # of the files that the rows came from

    def read(
        self,
        team: Team,
        sources: Sequence[Block],
        accumulator: Callable[[Layout], Accumulator[Held]],
        numbered: bool = False,
        allowance: int = sys.maxsize,
    ) -> Rounds[tuple[Contents, list[Held]]]:
        def fed(source: Block) -> tuple[Held, Layout, str]:
            (rows,) = _fetched(source)
            layout = Layout(rows.X.width, rows.X.is_sparse, rows=self.rows, allowance=allowance)
            sums = accumulator(layout._replace(borrowed=True))
            sums.add(rows if numbered else replace(rows, positions=None))
            return sums.finished(), layout, str(checksum(0, rows)) if team.durable else ""

        yield from ()  # arrays leave the agents nothing to agree on
        held, layouts, digests = zip(*in_threads(fed, sources), strict=True)
        contents = Contents(**vars(self), layout=layouts[0], digests=list(filter(None, digests)))
        contents.again = [partial(_fetched, source) for source in sources]
        return contents, list(held)


def split_rows(block: Rows, agents: int, split: str = "order", seed: int = 0) -> list[Rows]:
    """Cut rows into even blocks: in order, shuffled, or skewed, which sorts them by target."""
    y = block.y
    if split not in SPLITS:
        raise InputError(f'There is no split "{split}". {suggestion(split, SPLITS)}')
    parts: list[slice] | list[Array] = [slice(*even_span(len(y), k, agents)) for k in range(agents)]
    if split != "order":
        order = np.random.default_rng(seed).permutation(len(y))
        order = order[np.argsort(y[order], kind="stable")] if split == "skewed" else order
        parts = [order[part] for part in parts]

    def packed(rows: Rows) -> Rows:
        """Make a dense design contiguous, so that Ray passes it without pickling."""
        if not isinstance(rows.X, DenseDesign) or rows.X.values.flags.forc:
            return rows
        return replace(rows, X=DenseDesign(rows.X.values.copy("K")))

    whole = replace(block, positions=np.arange(len(y)))
    return [packed(whole.take(part)) for part in parts]


def with_weight(rows: Rows) -> Rows:
    """The rows whose weight is not zero."""
    if rows.weights is None or rows.weights.all():
        return rows
    return rows.take(np.flatnonzero(rows.weights))


def _dataset(reader: ArrayReader, blocks: Sequence[Block]) -> Dataset:
    return Dataset(reader, blocks, [f"agent {k}" for k in range(len(blocks))])


@dataclass(frozen=True)
class Arrays(Source):
    reader: ArrayReader
    block: Rows
    order: str = "order"
    seed: int = 0
    few_agents: bool = False  # whether small arrays get fewer agents than there are CPUs

    def extent(self) -> Extent:
        X = self.block.X
        return Extent(8 * X.entries, 0 if X.is_sparse else X.width)

    def default_agents(self, cpus: int) -> int:
        worthwhile = min(self.block.X.entries // ENTRIES_PER_AGENT + 1, len(self.block.y))
        return max(1, min(cpus, worthwhile)) if self.few_agents else cpus

    def split(self, agents: int) -> Dataset:
        return _dataset(self.reader, split_rows(self.block, agents, self.order, self.seed))


@dataclass(frozen=True)
class Blocks(Source):
    """Arrays that are already cut."""

    reader: ArrayReader
    blocks: Sequence[Block]

    def own_agents(self, wanted: int | None, run: TaskRunner) -> int:
        if wanted not in (None, len(self.blocks)):
            raise InputError(f"The data was shared among {len(self.blocks)} agents, not {wanted}.")
        return len(self.blocks)

    def split(self, agents: int) -> Dataset:
        return _dataset(self.reader, self.blocks)


@dataclass(frozen=True)
class Reordered(Source):
    """Files whose rows are shuffled or skewed, for which the driver has to read them all."""

    source: Source
    order: str
    seed: int

    def own_agents(self, wanted: int | None, run: TaskRunner) -> int | None:
        return self.source.own_agents(wanted, run)

    def description(self) -> dict[str, object]:
        return self.source.description()

    def extent(self) -> Extent | None:
        return self.source.extent()

    def split(self, agents: int) -> Dataset:
        data = self.source.split(1)
        (found, (rows,)), events = run_alone(
            lambda team: data.reader.read(team, data.sources, KeptRows)
        )
        reader = ArrayReader(
            found.columns,
            found.rows,
            found.target,
            found.levels,
            found.encoding,
            found.libsvm_base,
            {name: fact for name, fact in found.facts.items() if name != "agent_rows"},
        )
        rows = rows if rows.X.is_sparse else replace(rows, X=DenseDesign(rows.X.toarray()))
        cut = Arrays(reader, rows, self.order, self.seed).split(agents)
        return Dataset(cut.reader, cut.sources, cut.names, remarks=events)
