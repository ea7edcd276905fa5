"""Reading files among the agents: agree on the columns, their kinds and their levels, then encode.

Plain numbers take a single pass: an agent encodes as it surveys, and keeps the result if the
survey of all agents bears it out. Only counts, hashes and category names leave an agent.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic

import numpy as np
import pyarrow as pa

from rayopt.data import limits
from rayopt.data.columns.batch import Batch
from rayopt.data.columns.encoding import Column, Encoding, Tally
from rayopt.data.columns.kinds import decide, too_many_levels
from rayopt.data.columns.profile import Profile, named_like_an_identifier
from rayopt.data.columns.selection import Selection, select
from rayopt.data.columns.values import sorted_levels
from rayopt.data.formats.libsvm import Libsvm, with_columns
from rayopt.data.options import ColumnOptions, ReadOptions
from rayopt.data.rows import Contents, KeptRows, Reader, S
from rayopt.data.sources.arrays import checksum
from rayopt.data.sources.remarks import level_warnings, row_remarks
from rayopt.data.sources.shard import Shard
from rayopt.errors import InputError
from rayopt.linalg.design import Rows
from rayopt.rounds import Rounds, Team
from rayopt.rounds.events import Noted, Warned


@dataclass
class _Feed(Generic[S]):
    """One agent's rows on their way into its sink."""

    sink: S
    durable: bool
    tally: Tally = field(default_factory=Tally)
    digest: int = 0

    def add(self, rows: Rows) -> None:
        self.sink.add(*rows)
        self.digest = checksum(self.digest, rows) if self.durable else 0

    def encode(self, encoding: Encoding, batch: Batch, roles: ColumnOptions) -> None:
        kept = encoding.complete(batch, roles.missing == "error", self.tally)
        for rows in encoding.blocks(batch, kept, roles.labels):
            self.add(rows)


def _agree(
    roles: ColumnOptions, agents: list[list[Any]]
) -> tuple[Selection | None, dict[Any, list[Any]]]:
    headers, scans = {}, defaultdict(dict)  # type: ignore[var-annotated]
    for file, header, index, scan in (part for parts in agents for part in parts):
        headers[file], scans[file][index] = header, scan
    ordered = {file: [found[k] for k in sorted(found)] for file, found in scans.items()}
    return select(list(headers.values()), roles), ordered


def _add_by_name(a: dict[str, Any], b: dict[str, Any], join: Any = operator.add) -> dict[str, Any]:
    return {name: join(a[name], b[name]) for name in a}


def _sort_levels(found: dict[str, set[str]]) -> dict[str, list[str]]:
    for name, levels in found.items():
        if len(levels) > limits.MAX_LEVELS:
            raise too_many_levels(name)
    return {name: sorted_levels(list(levels)) for name, levels in found.items()}


@dataclass(frozen=True)
class FileReader(Reader):
    options: ReadOptions
    roles: ColumnOptions
    private: bool = False  # each agent's data is its own, rather than a cut of one data set

    def read(
        self, team: Team, sources: Sequence[Shard], make_sink: Callable[[int, bool], S]
    ) -> Rounds[Contents[S]]:
        tables = [
            [part.open(self.options, self.roles.mentioned) for part in s.parts] for s in sources
        ]
        found = [
            [
                (p.file, t.header, p.index, t.scan(p.index, p.count))
                for p, t in zip(s.parts, own, strict=True)
            ]
            for s, own in zip(sources, tables, strict=True)
        ]
        selection, scans = yield from team.gather(found, partial(_agree, self.roles))
        for shard, own in zip(sources, tables, strict=True):
            for part, table in zip(shard.parts, own, strict=True):
                part.span = table.span(part.index, part.count, scans[part.file])
        if selection is None:
            contents, feeds = yield from self._sparse(team, sources, make_sink)
        else:
            contents, feeds = yield from self._tabular(team, sources, make_sink, selection)
        for table in {id(table): table for own in tables for table in own}.values():
            for remark in dict.fromkeys(table.remarks):
                team.report(Warned(f"{table.file}: {remark}."))
            table.release()
        pa.default_memory_pool().release_unused()
        tallies = [(name, feed.tally) for name, feed in zip(team.names, feeds, strict=True)]
        conclude = partial(row_remarks, len(contents.columns), self.private)
        contents.facts, warnings = yield from team.gather(tallies, conclude)
        for warning in warnings:
            team.announce(Warned(warning))
        contents.sinks, contents.rows = [feed.sink for feed in feeds], contents.facts["rows"]
        stamps = [str([table.stamp for table in own]) for own in tables]
        contents.digests = [str(feed.digest) for feed in feeds] if team.durable else stamps
        return contents

    def _survey(
        self, shard: Shard, selection: Selection, guess: Encoding, feed: _Feed[S]
    ) -> dict[str, Profile]:
        """Profile the columns. `feed` is spoilt, with −1 rows, as soon as `guess` proves wrong."""
        profiles = {name: Profile() for name in selection.names}
        identifying = set(filter(named_like_an_identifier, selection.features))
        hopeful = not selection.categorical
        for batch in shard.batches(selection.names, selection.categorical & set(selection.names)):
            for name, profile in profiles.items():
                profile.observe(
                    batch.cells[name], name in identifying, self.options.date_order is not None
                )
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

    def _levels(self, shard: Shard, encoding: Encoding, text: list[str]) -> dict[str, set[str]]:
        """The levels among the rows that are kept: one that only has gaps gets no column."""
        found: dict[str, set[str]] = {name: set() for name in text}
        for batch in shard.batches([column.name for column in encoding.used], text):
            kept = encoding.complete(batch, False, Tally())
            for name in text:
                levels, codes = batch.cells[name].levels()
                found[name] |= {
                    levels[k] for k in np.unique(codes if kept is None else codes[kept])
                }
                if len(found[name]) > limits.MAX_LEVELS:
                    raise too_many_levels(name)
        return found

    def _tabular(
        self,
        team: Team,
        shards: Sequence[Shard],
        make_sink: Callable[[int, bool], S],
        selection: Selection,
    ) -> Rounds[tuple[Contents[S], list[_Feed[S]]]]:
        weight = None if selection.weight is None else Column(selection.weight, "number")
        features = [Column(name, "number") for name in selection.features]
        guess = Encoding(features, Column(selection.target, "number"), weight)
        if not features:
            raise InputError("No column is left to predict from, beside the target.")
        feeds = [_Feed(make_sink(guess.width, False), team.durable) for _ in shards]
        profiles = [
            self._survey(s, selection, guess, f) for s, f in zip(shards, feeds, strict=True)
        ]
        conclude = partial(decide, selection, self.roles.labels, self.options.date_order)
        decision = yield from team.merge(profiles, _add_by_name, conclude)
        encoding = Encoding.from_dict(decision.encoding.as_dict())  # inline workers share the reply
        text = [column.name for column in encoding.used if column.kind == "category"]
        if text:
            found = [self._levels(shard, encoding, text) for shard in shards]
            levels = yield from team.merge(
                found, partial(_add_by_name, join=operator.or_), _sort_levels
            )
            for column in encoding.used:
                column.levels = levels.get(column.name, [])
            _require_width(encoding)
        for k, shard in enumerate(shards):
            if encoding != guess or feeds[k].tally.rows < 0:
                feeds[k] = _Feed(make_sink(encoding.width, encoding.sparse), team.durable)
                for batch in shard.batches([column.name for column in encoding.used], text):
                    feeds[k].encode(encoding, batch, self.roles)
        for warning in (*selection.warnings, *decision.warnings, *level_warnings(encoding)):
            team.announce(Warned(warning))
        for note in (*selection.notes, *decision.notes):
            team.announce(Noted(note))
        encoding.missing_values = list(self.options.missing_values)
        classes = encoding.target.levels or None
        contents: Contents[S] = Contents([], encoding.names, 0, selection.target, classes, encoding)
        contents.again = [partial(self._encoded, shard, encoding) for shard in shards]
        return contents, feeds

    def _encoded(self, shard: Shard, encoding: Encoding) -> Iterator[Rows]:
        text = [column.name for column in encoding.used if column.kind == "category"]
        for batch in shard.batches([column.name for column in encoding.used], text):
            kept = encoding.complete(batch, False, Tally())
            yield from encoding.blocks(batch, kept, self.roles.labels)

    def _sparse(
        self, team: Team, shards: Sequence[Shard], make_sink: Callable[[int, bool], S]
    ) -> Rounds[tuple[Contents[S], list[_Feed[S]]]]:
        loaded = []
        for shard in shards:
            rows = KeptRows(1, True)
            for part in shard.parts:
                assert isinstance(part.table, Libsvm)
                for X, y in part.table.blocks(part.span):
                    rows.add(X, y, None)
            loaded.append(rows.finished())
        ends = [[X.indices.min(initial=1) == 0, X.indices.max(initial=-1)] for X, _, _ in loaded]
        from_zero, last = map(int, (yield from team.max(np.array(ends))))
        if last < 0:
            raise InputError("The libsvm data is empty: it has no index:value pair.")
        base, feeds = 1 - from_zero, []
        for X, y, _ in loaded:
            feeds.append(_Feed(make_sink(last + 1 - base, True), team.durable, Tally(len(y))))
            feeds[-1].add(Rows(with_columns(X, base, last + 1 - base), y))
        names = [str(index) for index in range(base, last + 1)]
        again: list[Any] = [partial(_libsvm_rows, shard, base, len(names)) for shard in shards]
        return Contents([], names, 0, libsvm_base=base, again=again), feeds


def _libsvm_rows(shard: Shard, base: int, width: int) -> Iterator[Rows]:
    for part in shard.parts:
        assert isinstance(part.table, Libsvm)
        for X, y in part.table.blocks(part.span):
            yield Rows(with_columns(X, base, width), y)


def _require_width(encoding: Encoding) -> None:
    names = encoding.names
    if len(names) > limits.MAX_COLUMNS:
        raise InputError(
            f"The categories give {len(names):,} columns, past the limit of "
            f"{limits.MAX_COLUMNS:,}. Leave some out with --drop."
        )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(
            f'"{twice}" names both a column and a category\'s level. Rename the column.'
        )
