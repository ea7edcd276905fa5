"""Reading files among the agents: agree on the columns, their kinds and their levels, then encode.

Plain numbers take a single pass: an agent encodes as it surveys, and keeps the result if the
survey of all agents bears it out. Categories take two.
Only counts, hashes and category names leave an agent.
"""

import sys
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

from rayopt.data import limits
from rayopt.data.columns.batch import Batch, Header
from rayopt.data.columns.column import Column
from rayopt.data.columns.profile import Profile, named_like_an_identifier
from rayopt.data.columns.spelling import settled
from rayopt.data.formats.files import File
from rayopt.data.formats.libsvm import Libsvm, with_columns
from rayopt.data.formats.table import Scan
from rayopt.data.options import ReadOptions
from rayopt.data.sources.shard import Shard, prefetch
from rayopt.errors import InputError
from rayopt.linear.encoding.encoding import Encoding, Tally
from rayopt.linear.encoding.expressions import is_logical
from rayopt.linear.encoding.kinds import (
    Decision,
    Levels,
    decide,
    observe_levels,
    settled_levels,
    with_other_misfits,
)
from rayopt.linear.encoding.options import ColumnOptions
from rayopt.linear.encoding.selection import Selection, select
from rayopt.linear.rows import Accumulator, Contents, Held, Layout, Reader, Rows
from rayopt.linear.sources.arrays import checksum
from rayopt.linear.sources.remarks import level_warnings, order_notes, row_remarks
from rayopt.numerics.arrays import Array, Csr
from rayopt.numerics.design import SparseDesign
from rayopt.numerics.spill import Allowance, Shelf
from rayopt.numerics.threads import in_threads
from rayopt.runtime import meter
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Noted, Warned

Met: TypeAlias = dict[str, Levels]  # by one agent, in each column
Summand = TypeVar("Summand", Profile, Levels)


@dataclass
class _Feed(Generic[Held]):
    """One agent's rows on their way into its accumulator."""

    accumulator: Accumulator[Held]
    durable: bool
    tally: Tally = field(default_factory=Tally)
    digest: int = 0

    def add(self, rows: Rows) -> None:
        self.accumulator.add(rows)
        self.digest = checksum(self.digest, rows, self.durable)

    def encode(self, encoding: Encoding, batch: Batch, roles: ColumnOptions) -> None:
        kept = encoding.complete(batch, roles.missing == "error", self.tally)
        for rows in encoding.blocks(batch, kept, roles, self.tally):
            self.add(rows)


def _agree(
    roles: ColumnOptions, agents: list[list[tuple[File, Header, int, Scan]]]
) -> tuple[Selection | None, dict[File, list[Scan]]]:
    """Choose the columns from every part's header, and put each file's scans in order."""
    headers: dict[File, Header] = {}
    scans: dict[File, dict[int, Scan]] = defaultdict(dict)
    for file, header, index, scan in (part for parts in agents for part in parts):
        headers[file], scans[file][index] = header, scan
    ordered = {file: [found[k] for k in sorted(found)] for file, found in scans.items()}
    return select(list(headers.values()), roles), ordered


def _starts(agents: list[dict[tuple[int, int], int]]) -> tuple[dict[tuple[int, int], int], int]:
    """Return how many rows come before each part of the source, and how many it has in all."""
    counts = {place: rows for parts in agents for place, rows in parts.items()}
    starts, total = {}, 0
    for place in sorted(counts):
        starts[place] = total
        total += counts[place]
    return starts, total


def _number_rows(team: Team, shards: Sequence[Shard], column: str) -> Rounds[int]:
    """Tell each part the position of its first row, and return the number of all the rows."""

    def counted(shard: Shard) -> dict[tuple[int, int], int]:
        return {(part.order, part.index): shard.count(part, column) for part in shard.parts}

    starts, total = yield from team.gather(in_threads(counted, shards), _starts)
    for part in (part for shard in shards for part in shard.parts):
        part.position = starts[part.order, part.index]
    return total


def _add_by_name(a: dict[str, Summand], b: dict[str, Summand]) -> dict[str, Summand]:
    return {name: a[name] + b[name] for name in a}


def _used(shard: Shard, encoding: Encoding) -> Iterator[Batch]:
    keyed = [column.name for column in encoding.keyed]
    names = dict.fromkeys([*(column.name for column in encoding.used), *keyed])
    return shard.batches(list(names), [*encoding.categories, *keyed])


def _kept_levels(encoding: Encoding, shard: Shard) -> dict[str, Levels]:
    found = {name: Levels() for name in encoding.categories}
    for batch in _used(shard, encoding):
        kept = encoding.complete(batch)
        for name, levels in found.items():
            levels.observe(batch.cells[name], kept, exactly=True)
    return found


@dataclass(frozen=True)
class FileReader(Reader):
    options: ReadOptions
    roles: ColumnOptions
    private: bool = False  # each agent's data is its own, rather than a cut of one data set

    def read(
        self,
        team: Team,
        sources: Sequence[Shard],
        accumulator: Callable[[Layout], Accumulator[Held]],
        numbered: bool = False,
        allowance: int = sys.maxsize,
    ) -> Rounds[tuple[Contents, list[Held]]]:
        for remark in (r for shard in sources for part in shard.parts for r in part.file.remarks):
            team.report(Warned(remark))
        hints = self.roles.mentioned
        prefetch(sources)
        sources = in_threads(lambda shard: shard.opened(self.options, hints, numbered), sources)
        meter.tracks[:] = [shard.track for shard in sources]
        tables = [[part.open(self.options, hints) for part in shard.parts] for shard in sources]
        found = [
            [
                (p.file, t.full_header, p.index, t.scan(p.index, p.count))
                for p, t in zip(s.parts, opened, strict=True)
            ]
            for s, opened in zip(sources, tables, strict=True)
        ]
        selection, scans = yield from team.gather(found, partial(_agree, self.roles))
        for shard, opened in zip(sources, tables, strict=True):
            for part, table in zip(shard.parts, opened, strict=True):
                part.span = table.span(part.index, part.count, scans[part.file])
            shard.weight = selection.weight if selection else None
        if selection is None:
            contents, feeds = yield from self._sparse(
                team, sources, accumulator, numbered, allowance
            )
        else:
            count = (yield from _number_rows(team, sources, selection.target)) if numbered else 0
            contents, feeds = yield from self._tabular(
                team, sources, accumulator, selection, count, allowance
            )
        for shard, feed in zip(sources, feeds, strict=True):
            feed.tally.absent = shard.absent
        for table in {id(table): table for opened in tables for table in opened}.values():
            for remark in dict.fromkeys(table.remarks):
                team.report(Warned(f"{table.file}: {remark}."))
            table.release()
        pa.default_memory_pool().release_unused()
        tallies = [(name, feed.tally) for name, feed in zip(team.names, feeds, strict=True)]
        needs_columns = selection is None or not (selection.formula and self.roles.intercept)
        conclude = partial(row_remarks, len(contents.columns), needs_columns, self.private)
        contents.rows, contents.facts, warnings = yield from team.gather(tallies, conclude)
        for warning in warnings:
            team.announce(Warned(warning))
        contents.digests = [str(feed.digest) for feed in feeds]
        return contents, in_threads(lambda feed: feed.accumulator.finished(), feeds)

    def _survey(
        self, selection: Selection, guess: Encoding, shard: Shard, feed: _Feed[Held], met: Met
    ) -> dict[str, Profile]:
        """Profile the columns. `feed` is spoilt, with −1 rows, as soon as `guess` proves wrong."""
        profiles = {name: Profile() for name in selection.names}
        valued = selection.valued
        declared = selection.categorical | selection.declared | selection.factored
        identifying = set(filter(named_like_an_identifier, selection.features))
        levelled = selection.categorical or selection.declared & set(profiles)
        hopeful = not (levelled or selection.keyed or selection.formula or selection.offset)
        labels = [selection.target] if self.roles.labels else []
        as_text = {*selection.categorical, *selection.factored, *labels} & set(profiles)
        for batch in shard.batches(list(profiles), as_text):
            for name in valued:
                profiles[name].observe(
                    batch.cells[name], name in identifying, self.options.date_order is not None
                )
            for name in selection.keyed:
                profiles[name].observe_type(batch.cells[name])
            for name in selection.ordered & set(valued):
                profiles[name].observe_order(batch.cells[name])
            for name in labels:
                profiles[name].observe_labels(batch.cells[name])
            observe_levels(met, batch, valued, declared)
            hopeful = hopeful and all(
                p.counts["number"] == p.counts["present"] for p in profiles.values()
            )
            if hopeful:
                try:
                    feed.encode(guess, batch, self.roles)
                except InputError:
                    hopeful = False  # it may concern a column that is left out in the end
        feed.tally.rows = feed.tally.rows if hopeful else -1
        return profiles

    def _agree_on_levels(
        self, team: Team, shards: Sequence[Shard], met: list[Met], decision: Decision
    ) -> Rounds[None]:
        """Gather the levels of the rows that are kept. One whose rows all have gaps is not."""
        encoding = decision.encoding
        found = [{name: each[name] for name in encoding.categories} for each in met]
        levels = yield from team.merge(found, _add_by_name, settled_levels)
        if levels is None:
            found = in_threads(partial(_kept_levels, encoding), shards)
            levels = yield from team.merge(found, _add_by_name, settled_levels)
        assert levels is not None
        for column in encoding.used:
            if column.kind == "category":
                types = decision.types[column.name]
                column.levels, column.holds = settled(levels[column.name], types, column.order)

    def _tabular(
        self,
        team: Team,
        shards: Sequence[Shard],
        accumulator: Callable[[Layout], Accumulator[Held]],
        selection: Selection,
        positions: int,
        allowance: int,
    ) -> Rounds[tuple[Contents, list[_Feed[Held]]]]:
        weight = None if selection.weight is None else Column(selection.weight, "number")
        features = [Column(name, "number") for name in selection.features]
        guess = Encoding(features, Column(selection.target, "number"), weight)
        if not (features or selection.formula):
            raise InputError("No column is left to predict from, beside the target.")
        guessed = Layout(guess.width, rows=positions, allowance=allowance)
        feeds = [_Feed(accumulator(guessed), team.durable) for _ in shards]
        met: list[Met] = [defaultdict(Levels) for _ in shards]
        profiles = in_threads(partial(self._survey, selection, guess), shards, feeds, met)
        conclude = partial(decide, selection, self.roles.labels, self.options.date_order)
        decision = yield from team.merge(profiles, _add_by_name, conclude)
        encoding = Encoding.from_dict(decision.encoding.as_dict())  # inline workers share the reply
        decision = replace(decision, encoding=encoding)
        if encoding.categories:
            yield from self._agree_on_levels(team, shards, met, decision)
        if selection.formula:
            encoding.apply(selection.formula, self.roles.intercept, decision.as_levels)
        elif not self.roles.intercept:
            encoding.give_every_level_a_column()
        if encoding.categories or encoding.absorbed or selection.formula:
            _require_width(encoding)

        kinds = [(column.name, column.kind) for column in encoding.used]
        as_guessed = kinds == [(column.name, column.kind) for column in guess.used]

        layout = Layout(encoding.width, encoding.sparse, encoding.coding, positions, allowance)

        # A feed that the survey has not borne out goes first, so that no rows are held twice.
        spoilt = [k for k, feed in enumerate(feeds) if not as_guessed or feed.tally.rows < 0]
        for k in spoilt:
            feeds[k] = _Feed(accumulator(layout), team.durable)

        def encode(k: int) -> None:
            for batch in _used(shards[k], encoding):
                feeds[k].encode(encoding, batch, self.roles)

        try:
            in_threads(encode, spoilt)
        except InputError as refusal:
            raise with_other_misfits(str(refusal), decision.misfits) from None
        for warning in (*selection.warnings, *decision.warnings, *level_warnings(encoding)):
            team.announce(Warned(warning))
        for note in (
            *selection.notes,
            *decision.notes,
            *order_notes(selection, decision, self.roles),
        ):
            team.announce(Noted(note))
        encoding.missing_values = list(self.options.missing_values)
        encoding.not_missing = list(self.options.not_missing)
        target = encoding.response.name if encoding.response else selection.target
        classes = encoding.target.levels or self.roles.classes
        if encoding.response is not None:
            classes = ["False", "True"] if is_logical(encoding.response.expressions[0]) else None
        contents = Contents(encoding.names, 0, layout, target, classes, encoding)
        contents.again = [partial(self._encoded, shard, encoding) for shard in shards]
        return contents, feeds

    def _encoded(self, shard: Shard, encoding: Encoding) -> Iterator[Rows]:
        for batch in _used(shard, encoding):
            kept = encoding.complete(batch)
            yield from encoding.blocks(batch, kept, self.roles)

    def _sparse(
        self,
        team: Team,
        shards: Sequence[Shard],
        accumulator: Callable[[Layout], Accumulator[Held]],
        numbered: bool,
        allowance: int,
    ) -> Rounds[tuple[Contents, list[_Feed[Held]]]]:
        parsed = [_Parsed(shard, allowance) for shard in shards]
        ends = [[each.has_index_zero, each.last_index] for each in parsed]
        from_zero, last = map(int, (yield from team.max(np.array(ends))))
        if last < 0:
            raise InputError("The libsvm data is empty: it has no index:value pair.")
        base, feeds = 1 - from_zero, []
        width = last + 1 - base
        counts = [each.rows for each in parsed]
        # The agents hold these rows in their order, since there is no column to partition by.
        ends_of = (
            (yield from team.gather(counts, np.cumsum)) if numbered else np.zeros(team.count, int)
        )
        layout = Layout(width, sparse=True, rows=int(ends_of[-1]), allowance=allowance)
        for agent, each in zip(team.ids, parsed, strict=True):
            feed = _Feed(accumulator(layout), False, Tally(each.rows))
            durable = each.checksum(base) if team.durable else None
            first = ends_of[agent] - each.rows
            for X, y in each.blocks.drain():
                positions = np.arange(first, first + len(y)) if numbered else None
                feed.add(Rows(SparseDesign(with_columns(X, base, width)), y, positions=positions))
                first += len(y)
            feeds.append(feed if durable is None else replace(feed, digest=durable))
        names = [str(index) for index in range(base, last + 1)]
        again = [partial(_libsvm_rows, shard, base, len(names)) for shard in shards]
        return Contents(names, 0, layout, libsvm_base=base, again=again), feeds


def _libsvm_blocks(shard: Shard) -> Iterator[tuple[Csr, Array]]:
    shard.track.begin()
    done = 0.0
    for part in shard.parts:
        if isinstance(part.table, Libsvm):  # any other is empty
            for X, y, end in part.table.blocks(part.span):
                yield X, y
                shard.track.advance(len(y), done + part.bytes_before(end))
        done += part.size
        shard.track.advance(0, done)


class _Parsed:
    """One agent's libsvm rows, which wait within its allowance until the columns are agreed on."""

    def __init__(self, shard: Shard, allowance: int) -> None:
        self.blocks: Shelf[tuple[Csr, Array]] = Shelf(Allowance(allowance))
        self.rows = 0
        self.has_index_zero = False
        self.last_index = -1
        for X, y in _libsvm_blocks(shard):
            self.rows += len(y)
            self.has_index_zero |= bool(X.indices.min(initial=1) == 0)
            self.last_index = max(self.last_index, int(X.indices.max(initial=-1)))
            self.blocks.append((X, y))

    def _as_one_matrix(self, base: int) -> Iterator[Array]:
        yield from (X.data for X, _ in self.blocks)
        yield from (X.indices - base for X, _ in self.blocks)
        pointers = np.zeros(1, np.int32)
        yield pointers
        for X, y in self.blocks:
            if len(y):
                pointers = X.indptr[1:] + pointers[-1]
                yield pointers
        yield from (y for _, y in self.blocks)

    def checksum(self, base: int) -> int:
        """Return the durable checksum that the rows would have as a single block."""
        digest = 0
        for array in self._as_one_matrix(base):
            digest = zlib.crc32(array.ravel().data, digest)
        return digest


def _libsvm_rows(shard: Shard, base: int, width: int) -> Iterator[Rows]:
    for X, y in _libsvm_blocks(shard):
        yield Rows(SparseDesign(with_columns(X, base, width)), y)


def _require_width(encoding: Encoding) -> None:
    names = encoding.names
    if len(names) > limits.MAX_COLUMNS:
        raise InputError(
            f"The categories give {len(names):,} columns, past the limit of "
            f"{limits.MAX_COLUMNS:,}. Leave some out with --drop."
        )
    if encoding.absorbed and len(names) > limits.MAX_ABSORBED_SUMS:
        raise InputError(
            f"Beside absorbed effects there can be {limits.MAX_ABSORBED_SUMS:,} columns, not "
            f"{len(names):,}. Absorb the largest categories too."
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f'"{twice}" names both a column and a category\'s level. Rename the column.'
        )
