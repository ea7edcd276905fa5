"""Reading one of Parquet's row groups within a memory allowance.

Arrow holds a dictionary and a page for every column that it is reading: over 2 MB for one of
doubles. Where that is too much, a few columns are read at a time, and wait in a temporary file.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from rayopt.data.formats.table import Span
from rayopt.numerics.spill import Allowance, Shelf

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile, RowGroupMetaData

_PAGE_BYTES = 1 << 20  # at most, by the defaults of Arrow, Spark and Polars
_ALWAYS_ALLOWED = 64 << 20  # bytes: no more than a batch takes on its way to a solver
_COLUMNS_AT_ONCE = 8  # which hold some 20 MB


def _bytes_to_read(group: "RowGroupMetaData", names: Sequence[str]) -> int:
    """Estimate what Arrow holds: for each column a page, and its dictionary packed and unpacked."""
    total, wanted = 0, set(names)
    for chunk in map(group.column, range(group.num_columns)):
        if chunk.path_in_schema in wanted:
            dictionary = chunk.data_page_offset - (chunk.dictionary_page_offset or 0)
            total += 2 * dictionary if chunk.dictionary_page_offset else 0
            total += min(chunk.total_uncompressed_size, _PAGE_BYTES)
    return total


def _at_once(
    reader: "ParquetFile", group: int, names: Sequence[str], size: int, rows: Span
) -> Iterator[pa.RecordBatch]:
    position = 0
    for batch in reader.iter_batches(size, [group], names, use_threads=False):
        wanted = batch[max(rows[0] - position, 0) : rows[1] - position]
        position += batch.num_rows
        if wanted.num_rows:
            yield wanted
        if position >= rows[1]:
            return


def _by_way_of_disk(
    reader: "ParquetFile", group: int, names: Sequence[str], size: int, rows: Span
) -> Iterator[pa.RecordBatch]:
    waiting: Shelf[list[pa.Array]] = Shelf(Allowance(0))
    firsts = range(0, len(names), _COLUMNS_AT_ONCE)
    for first in firsts:
        some = names[first : first + _COLUMNS_AT_ONCE]
        for batch in _at_once(reader, group, some, size, rows):
            waiting.append([batch.column(name) for name in some])
    count = len(waiting) // len(firsts)
    for batch in range(count):
        columns = [column for k in range(batch, len(waiting), count) for column in waiting[k]]
        yield pa.RecordBatch.from_arrays(columns, names)


def group_batches(
    reader: "ParquetFile",
    group: int,
    names: Sequence[str],
    size: int,
    rows: Span,
    allowance: int,
) -> Iterator[pa.RecordBatch]:
    """Yield a row group's `rows`, counted from its first, in the same batches either way."""
    metadata, room = reader.metadata.row_group(group), max(allowance, _ALWAYS_ALLOWED)
    # The first test needs no look at each column.
    if 3 * metadata.total_byte_size <= room or _bytes_to_read(metadata, names) <= room:
        return _at_once(reader, group, names, size, rows)
    return _by_way_of_disk(reader, group, names, size, rows)
