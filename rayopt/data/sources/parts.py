"""What a user gives as data, as parts that can be read one after another or side by side."""

import math
import os
from collections.abc import Sequence

from rayopt.data.formats.detect import open_table
from rayopt.data.formats.files import File, fetching_ahead
from rayopt.data.formats.frames import Frame, as_arrow, is_frame
from rayopt.data.options import ReadOptions
from rayopt.data.sources.paths import find_files
from rayopt.data.sources.shard import Part
from rayopt.errors import InputError

PART_BYTES = 64 << 20  # less than this is done sooner than Ray starts


def as_paths(data: object) -> list[str]:
    items = [data] if isinstance(data, str | os.PathLike) else data
    if not (
        isinstance(items, list | tuple) and all(isinstance(i, str | os.PathLike) for i in items)
    ):
        raise InputError(
            f"The data is a {type(data).__name__}. Give paths, a pandas, Polars or Arrow table, "
            "or a Ray dataset; for arrays, use rayopt.LinearRegression or rayopt.LinearSVC."
        )
    if not items:
        raise InputError("The list of data files is empty.")
    return [os.fspath(item) for item in items]


def parts_of(
    data: Sequence[object], options: ReadOptions, hints: Sequence[str], least: int = 1
) -> list[Part]:
    """Cut paths or frames into parts. A file gives `least` parts, or more if it is large."""
    parts = []
    paths = [path for item in data if not is_frame(item) for path in as_paths(item)]
    if paths and any(map(is_frame, data)):
        raise InputError("Give either files or tables, not both at once.")
    for item in filter(is_frame, data):
        frame = Frame(as_arrow(item), options)
        parts.append(Part(frame.file, table=frame))
    for file in fetching_ahead(find_files(paths), File.prefetch):
        table = open_table(file, options, hints)
        with file.open() as (_, packed):  # each part of a packed file would unpack it again
            count = max(least, 1 if packed else math.ceil(file.stamp[0] / PART_BYTES))
        parts += [Part(file, index, count, table) for index in range(count)]
    return parts
