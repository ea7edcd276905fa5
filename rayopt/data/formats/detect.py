"""Which format a file is in, judged by its content."""

from collections.abc import Sequence

from rayopt.data.formats.columnar import NumpyFile, Parquet
from rayopt.data.formats.delimited import Delimited
from rayopt.data.formats.files import File
from rayopt.data.formats.libsvm import Libsvm, looks_like_libsvm
from rayopt.data.formats.lines import first_lines, open_text
from rayopt.data.formats.table import Table
from rayopt.data.formats.workbook import Workbook
from rayopt.data.options import ReadOptions
from rayopt.errors import InputError


def open_table(file: File, options: ReadOptions, hints: Sequence[str] = ()) -> Table:
    with file.open() as (stream, _):
        start = stream.read(1 << 18)
    if start.startswith(b"PAR1") and b"\0" in start:
        return Parquet(file, options)
    if start.startswith(b"\x93NUMPY") or (start.startswith(b"PK") and b".npy" in start[:300]):
        return NumpyFile(file, options)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Workbook(file, options, hints)
    text, remarks = open_text(file, start, options.encoding)
    sample = first_lines(text)
    if not sample.strip():
        raise InputError(f"{file} is empty: it has no rows. Check that it was saved completely.")
    sparse = options.delimiter is None and looks_like_libsvm(file.name, sample)
    table = Libsvm(text, sample) if sparse else Delimited(text, sample, options, hints)
    table.remarks += remarks * (not sparse)
    return table
