"""Parquet files: a large one by row groups, and many small ones as one table."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import accumulate, groupby, starmap
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from rayopt.data.formats.arrow import ArrowTable, named_range
from rayopt.data.formats.files import File, fetching_ahead
from rayopt.data.formats.remote import Range, RemoteStream
from rayopt.data.formats.table import Scan, Span, even_span
from rayopt.data.options import ReadOptions
from rayopt.numerics.arrays import Array

if TYPE_CHECKING:
    from pyarrow.dataset import Fragment
    from pyarrow.parquet import FileMetaData, ParquetFile

_INT96_UNIT = "us"  # as Spark means them; nanoseconds overflow outside the years 1677 to 2262
_LOCAL_BUFFER = 1 << 16  # small, or a whole row group would be held at once
SMALL_FILE_BYTES = 1 << 20  # a smaller file costs more to open than to read
BUNDLE_BYTES = 32 << 20  # of small files, which are held in memory while they are read
_INTERVAL_SECONDS = 30 * 86_400, 86_400, 1e-3  # of a month, as DuckDB counts it; a day; a ms


def _intervals(metadata: "FileMetaData") -> set[str]:
    columns = (metadata.schema.column(k) for k in range(metadata.num_columns))
    return {column.path for column in columns if str(column.logical_type) == "Interval"}


def _with_seconds(schema: pa.Schema, intervals: set[str]) -> pa.Schema:
    fields = (f.with_type(pa.float64()) if f.name in intervals else f for f in schema)
    return pa.schema(fields, schema.metadata)


def _seconds(column: pa.Array) -> pa.Array:
    counts = np.frombuffer(column.buffers()[1], "<u4", 3 * len(column), 12 * column.offset)
    gaps = column.is_null().to_numpy(zero_copy_only=False)
    return pa.array(counts.reshape(-1, 3) @ np.array(_INTERVAL_SECONDS), mask=gaps)


def _ancestors(path: str) -> Iterator[str]:
    """Yield the names of which a nested column's dotted path may be a part, and the path itself."""
    return accumulate(path.split("."), "{}.{}".format)


class Parquet(ArrowTable):
    def __init__(self, file: File, options: ReadOptions, packed: bool) -> None:
        self.file = file
        self._packed = packed
        self._remote = file.remote is not None and not packed
        self._footer = None  # kept where reading it again would be another request
        with self._reader() as reader:
            schema, footer = reader.schema_arrow, reader.metadata
        self._footer = footer if self._remote else None
        self._names = schema.names
        self._text = {f.name for f in schema if f.type in (pa.string(), pa.large_string())}
        self._intervals = _intervals(footer)
        sizes = [footer.row_group(k).num_rows for k in range(footer.num_row_groups)]
        self._starts = np.cumsum([0, *sizes])
        readable = _with_seconds(schema, self._intervals)
        self._index = named_range(schema, footer.num_rows)
        if self._index:
            readable = readable.append(pa.field(self._index[0], pa.int64()))
        super().__init__(file, options, readable, footer.num_rows)

    @contextmanager
    def _reader(
        self, coded: Sequence[str] = (), wanted: Iterable[Range] = ()
    ) -> Iterator["ParquetFile"]:
        """Open the file. From an object store, the `wanted` bytes come in a few large reads."""
        from pyarrow import parquet

        with self.file.guarded(), self._stream() as stream:
            if isinstance(stream, RemoteStream):
                stream.expect_only(wanted)
            yield parquet.ParquetFile(
                stream,
                metadata=self._footer,
                read_dictionary=list(coded),
                buffer_size=0 if self._remote else _LOCAL_BUFFER,
                pre_buffer=False,
                coerce_int96_timestamp_unit=_INT96_UNIT,
            )

    def _stream(self) -> AbstractContextManager[object]:
        if self._packed:
            return self.file.seekable()
        # With pyarrow's own file, its reader needs no call into Python.
        return self.file.raw() if self._remote else pa.OSFile(self.file.location)

    def _chunks(self, groups: range, names: Sequence[str]) -> Iterator[Range]:
        """Yield where these columns lie in these row groups."""
        footer, wanted = self._footer, set(names)
        assert footer is not None
        paths = [footer.schema.column(k).path for k in range(footer.num_columns)]
        leaves = [k for k, path in enumerate(paths) if not wanted.isdisjoint(_ancestors(path))]
        for group in map(footer.row_group, groups):
            for chunk in map(group.column, leaves):
                start = chunk.dictionary_page_offset or chunk.data_page_offset
                start = min(start, chunk.data_page_offset)
                yield start, start + chunk.total_compressed_size

    def span(self, part: int, parts: int, scans: Sequence[Scan]) -> Span:
        """A part's rows. In an object store they are whole row groups, so none is fetched twice."""
        span = even_span(self.rows, part, parts)
        if not self._remote or parts >= len(self._starts):
            return span
        first, stop = even_span(len(self._starts) - 1, part, parts)
        return int(self._starts[first]), int(self._starts[stop])

    def _fields(self, span: Span, fields: list[int], size: int) -> Iterator[list[pa.Array]]:
        last = len(self._names)
        if self._index is None or last not in fields:
            yield from self._stored(span, fields, size)
            return
        numbers = self._index[1][span[0] :]
        for arrays in self._stored(span, [k for k in fields if k != last] or [0], size):
            count = len(arrays[0])
            arrays.insert(fields.index(last), pa.array(numbers[:count], pa.int64()))
            numbers = numbers[count:]
            yield arrays[: len(fields)]

    def _stored(self, span: Span, fields: list[int], size: int) -> Iterator[list[pa.Array]]:
        names = [self._names[k] for k in fields]
        first = int(np.searchsorted(self._starts, span[0], "right")) - 1
        position = int(self._starts[first])
        groups = range(first, int(np.searchsorted(self._starts, span[1])))
        coded = [name for name in names if name in self._text]
        with self._reader(coded, self._chunks(groups, names)) as reader:
            for group in groups:
                for batch in reader.iter_batches(size, [group], names, use_threads=False):
                    wanted = batch[max(span[0] - position, 0) : span[1] - position]
                    position += batch.num_rows
                    if wanted.num_rows:
                        yield [self._column(wanted, name) for name in names]
                    if position >= span[1]:
                        return

    def _column(self, batch: pa.RecordBatch, name: str) -> pa.Array:
        return _seconds(batch.column(name)) if name in self._intervals else batch.column(name)


class Bundle(ArrowTable):
    """Small files with one schema and the same partition keys, read by `pyarrow.dataset`."""

    def __init__(
        self, files: Sequence[File], fragments: list["Fragment"], options: ReadOptions
    ) -> None:
        self.files = files
        self.file = files[0]
        schema = fragments[0].physical_schema
        self._schema = schema
        self._fragments = None if self.file.remote else fragments  # those hold the files' bytes
        self._counts = np.array([fragment.metadata.num_rows for fragment in fragments])
        self._held: dict[str, pa.ChunkedArray] = {}
        self._names = schema.names
        super().__init__(files[0], options, schema, int(self._counts.sum()))

    @property
    def size(self) -> int:
        return sum(file.size or 0 for file in self.files)

    def _files_of(self, first: int, count: int) -> Array:
        return np.searchsorted(self._counts.cumsum(), np.arange(first, first + count), "right")

    def partition_column(self, key: str, first: int, count: int) -> pa.Array:
        values = pa.array([dict(file.partitions)[key] for file in self.files], pa.string())
        return values.dictionary_encode().take(self._files_of(first, count))

    def _place(self, first: int, row: int) -> str:
        (k,) = self._files_of(first + row, 1)
        return f"{self.files[k]}, row {first + row - self._counts[:k].sum() + 1:,}"

    def _fields(self, span: Span, fields: list[int], size: int) -> Iterator[list[pa.Array]]:
        names = [self._names[k] for k in fields]
        if not self._held.keys() >= set(names):
            self._held = dict(zip(names, self._table(names).columns, strict=True))
        for start in range(*span, size):
            stop = min(start + size, span[1])
            yield [self._held[name][start:stop].combine_chunks() for name in names]

    def _table(self, names: list[str]) -> pa.Table:
        from pyarrow import dataset

        with self.file.guarded():
            fragments = self._fragments or [fragment for _, fragment in _fragments(self.files)]
            form, system = fragments[0].format, fragments[0].filesystem
            table = dataset.FileSystemDataset(fragments, self._schema, form, system)
            return table.to_table(columns=names)

    def release(self) -> None:
        self._held = {}


def _can_be_bundled(fragment: "Fragment") -> bool:
    """Whether `pyarrow.dataset` gives every column of the file."""
    footer = fragment.metadata
    return not (_intervals(footer) or named_range(fragment.physical_schema, footer.num_rows))


def _fragments(files: Sequence[File]) -> Iterator[tuple[File, "Fragment"]]:
    """Yield each file as `pyarrow.dataset` takes it. One in a store is fetched whole."""
    from pyarrow import dataset, fs

    reading = dataset.ParquetReadOptions(coerce_int96_timestamp_unit=_INT96_UNIT)
    form, local = dataset.ParquetFileFormat(reading), fs.LocalFileSystem()
    for file in fetching_ahead(files, File.prefetch):
        if file.remote is None:
            path = file.location.replace(os.sep, "/")
            yield file, form.make_fragment(path, local, file_size=file.size)
        else:
            with file.guarded(), file.raw() as stream:
                content = pa.py_buffer(stream.read())
            yield file, form.make_fragment(content)


def bundles(files: Sequence[File], options: ReadOptions) -> Iterator[Bundle | File]:
    """Join runs of like Parquet files into bundles, in order. Any other file comes by itself."""

    def opened(file: File, fragment: "Fragment") -> tuple[File, "Fragment | None", object]:
        try:
            fragment.ensure_complete_metadata()
        except (pa.ArrowException, OSError):
            return file, None, None
        keys = [key for key, _ in file.partitions]
        schema = fragment.physical_schema
        return file, fragment, (schema, keys, file.above, file.declared, file.remote is None)

    for kind, alike in groupby(starmap(opened, _fragments(files)), lambda found: found[2]):
        group, fragments, _ = zip(*alike, strict=True)
        rows = kind and any(fragment.metadata.num_rows for fragment in fragments)
        if rows and len(group) > 1 and _can_be_bundled(fragments[0]):
            yield Bundle(group, list(fragments), options)
        else:
            yield from group
