"""Which format a file is in, judged by its content."""

from collections.abc import Sequence

from rayopt.data.formats.columnar import NumpyFile
from rayopt.data.formats.delimited import Delimited
from rayopt.data.formats.files import PARQUET_MAGIC, File
from rayopt.data.formats.libsvm import Libsvm, looks_like_libsvm
from rayopt.data.formats.parquet import Parquet
from rayopt.data.formats.table import Empty, NoRows, Table
from rayopt.data.formats.text import SAMPLE_BYTES, first_lines, open_text
from rayopt.data.formats.workbook import Workbook
from rayopt.data.options import ReadOptions
from rayopt.errors import InputError

_FIRST_BYTES = 1 << 10  # enough to tell Parquet from text
_FOREIGN = {b"ORC": "ORC", b"Obj\x01": "Avro", b"ARROW1": "Arrow IPC"}


def open_table(file: File, options: ReadOptions, hints: Sequence[str] = ()) -> Table:
    """Open a file in its format. `hints` are column names, which help to find a header line."""
    try:
        return _by_content(file, options, hints)
    except NoRows:
        if file.may_be_empty:
            return Empty(file)
        raise


def _by_content(file: File, options: ReadOptions, hints: Sequence[str]) -> Table:
    with file.open() as (stream, packed):
        start = stream.read(_FIRST_BYTES)
        is_parquet = start.startswith(PARQUET_MAGIC) and b"\0" in start
        if not is_parquet:
            start += stream.read(SAMPLE_BYTES - _FIRST_BYTES)
    if is_parquet:
        return Parquet(file, options, packed)
    for magic, name in _FOREIGN.items():
        if start.startswith(magic) and b"\0" in start:
            raise InputError(f"{file} is in the {name} format. Save it as Parquet or CSV.")
    if start.startswith(b"\x93NUMPY") or (start.startswith(b"PK") and b".npy" in start[:300]):
        return NumpyFile(file, options)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Workbook(file, options, hints)
    text, remarks = open_text(file, packed, start, options.encoding)
    sample = first_lines(text)
    if not sample.strip():
        raise NoRows(f"{file} is empty: it has no rows. Check that it was saved completely.")
    if options.delimiter is None and looks_like_libsvm(file.name, sample):
        return Libsvm(text, sample)
    table = Delimited(text, sample, options, hints)
    table.remarks += remarks
    return table
