"""Tables in memory: data frames, and the blocks of a Ray dataset."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeGuard

import pyarrow as pa
import pyarrow.compute as pc

from rayopt.data.formats.arrow import ArrowTable
from rayopt.data.formats.files import File
from rayopt.data.formats.table import Span
from rayopt.data.options import ReadOptions
from rayopt.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from ray.data import Dataset

NAME = "the table"
DATASET = "the dataset"


def is_frame(data: object) -> bool:
    return hasattr(data, "__arrow_c_stream__") or type(data).__name__ == "LazyFrame"


def _from_pandas(column: "pd.Series") -> pa.Array:
    """Convert a column. Mixed objects, intervals and periods become text, as in a file."""
    with suppress(pa.ArrowException, TypeError, OverflowError):
        array = pa.array(column, from_pandas=True)
        if not isinstance(getattr(array.type, "value_type", array.type), pa.ExtensionType):
            return _ordered(array)
    texts = [str(value) for value in column]
    text = pa.array(texts, pa.string(), mask=column.isna().to_numpy())
    if column.dtype != "category":
        return text
    names = pa.array([str(level) for level in column.cat.categories], pa.string())
    return pa.DictionaryArray.from_arrays(pc.index_in(text, names), names, ordered=True)


def _ordered(array: pa.Array) -> pa.Array:
    """Mark a category as ordered: pandas always has an order, if only that of showing levels."""
    if not isinstance(array, pa.DictionaryArray):
        return array
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, ordered=True)


def as_arrow(data: Any) -> pa.Table:
    """Convert a frame to Arrow. A pandas index becomes a column only if it has a name."""
    if hasattr(data, "iloc") and data.ndim == 2:
        named = [name for name in data.index.names if name is not None and name not in data]
        data = data.reset_index(named) if named else data
        columns = [_from_pandas(data.iloc[:, k]) for k in range(data.shape[1])]
        return pa.table(columns, names=[str(name) for name in data.columns])
    try:
        return pa.table(data.collect() if type(data).__name__ == "LazyFrame" else data)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"A {type(data).__name__} cannot be read as a table: {error}") from None


def fields_of(
    table: pa.Table, span: Span, fields: list[int], size: int
) -> Iterator[list[pa.Array]]:
    wanted = table.select(fields)
    for start in range(*span, size):
        piece = wanted[start : min(start + size, span[1])]
        yield [column.combine_chunks() for column in piece.columns]


class Frame(ArrowTable):
    """Some rows of a table, from its row `first` on."""

    def __init__(self, table: pa.Table, options: ReadOptions, span: Span | None = None) -> None:
        self.first, stop = span or (0, table.num_rows)
        file = File(f"{NAME} {self.first} {stop}", NAME)
        self._table = table  # a vector's length is that of the whole table's first
        super().__init__(file, options, table.schema, table.num_rows)
        self._table = table[self.first : stop]
        self.rows = stop - self.first

    def __getstate__(self) -> tuple[dict[str, object], pa.Buffer]:
        """Write the rows out: pickling a slice of an Arrow table would send all of the table."""
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self._table.schema) as writer:
            writer.write_table(self._table)
        return vars(self) | {"_table": None}, sink.getvalue()

    def __setstate__(self, state: tuple[dict[str, object], pa.Buffer]) -> None:
        attributes, rows = state
        vars(self).update(attributes, _table=pa.ipc.open_stream(rows).read_all())

    @property
    def stamp(self) -> tuple[int, int]:
        return self._table.get_total_buffer_size(), 0

    def _fields(self, span: Span, fields: list[int], size: int) -> Iterator[list[pa.Array]]:
        return fields_of(self._table, span, fields, size)


def is_dataset(data: object) -> "TypeGuard[Dataset]":
    """Whether this is a Ray dataset, told without importing Ray."""
    return any(kind.__module__ == "ray.data.dataset" for kind in type(data).__mro__)


class StoredBlock(ArrowTable):
    """The `rows` of a block of `height` rows. In the dataset, `first` rows come before them."""

    def __init__(
        self,
        file: File,
        options: ReadOptions,
        fetch: Callable[[], object],
        height: int,
        rows: Span,
        first: int,
    ) -> None:
        self._fetch = fetch
        self._height = height
        self._slice = slice(*rows)
        self.first = first
        table = self._table()
        super().__init__(file, options, table.schema, table.num_rows)

    def _table(self) -> pa.Table:
        table = as_arrow(self._fetch())
        if table.num_rows != self._height:
            raise InputError(
                "A block of the dataset was lost, and has other rows now that Ray has made it "
                "again. Give its random steps a seed, or write it to files first."
            )
        return table[self._slice]

    def _fields(self, span: Span, fields: list[int], size: int) -> Iterator[list[pa.Array]]:
        return fields_of(self._table(), span, fields, size)
