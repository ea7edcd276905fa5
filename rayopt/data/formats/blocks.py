"""One block of a Ray dataset, which stays in the cluster's object store between passes."""

from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

from rayopt.data.formats.arrow import ArrowTable
from rayopt.data.formats.files import File
from rayopt.data.formats.frames import as_arrow, fields_of
from rayopt.data.formats.table import Span
from rayopt.data.options import ReadOptions
from rayopt.errors import InputError

NAME = "the dataset"


def is_dataset(data: Any) -> bool:
    """Without importing Ray."""
    return any(kind.__module__ == "ray.data.dataset" for kind in type(data).__mro__)


class StoredBlock(ArrowTable):
    """Some rows of a block that has `height` of them. `first` rows of the dataset come before."""

    def __init__(
        self,
        file: File,
        options: ReadOptions,
        fetch: Callable[[], Any],
        height: int,
        own: Span,
        first: int,
    ) -> None:
        self._fetch = fetch
        self._height = height
        self._own = slice(*own)
        self.first = first
        table = self._table()
        self._bytes = table.nbytes
        super().__init__(file, options, table.schema, table.num_rows)

    def _table(self) -> pa.Table:
        table = as_arrow(self._fetch())
        if table.num_rows != self._height:
            raise InputError(
                "A block of the dataset was lost, and has other rows now that Ray has made it "
                "again. Give its random steps a seed, or write it to files first."
            )
        return table[self._own]

    @property
    def stamp(self) -> tuple[int, int]:
        return self._bytes, 0

    def _fields(self, span: Span, fields: list[int], size: int) -> Iterator[list[pa.Array]]:
        return fields_of(self._table(), span, fields, size)
