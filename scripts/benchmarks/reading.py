"""Reading files: against pyarrow, and as the rows grow tenfold."""

import json
import os
import statistics
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.common import (
    RAYOPT,
    Row,
    as_frame,
    gaussian,
    output_of,
    scratch,
    seconds,
    timed,
    watched,
)

ROWS, COLUMNS = 1_000_000, 50  # 1 GB as CSV


def _command(path: Path) -> list[str | Path]:
    return [*RAYOPT, "lstsq", path, "--target", "y", "--actors", "2", "--json"]


def _phases(path: Path) -> dict[str, float]:
    return json.loads(output_of(_command(path)))["seconds"]


def _measured(path: Path) -> tuple[float, dict[str, float]]:
    """Seconds to load and solve, and peak memory."""
    runs = [_phases(path) for _ in range(3)]
    return statistics.median(run["load"] + run["solve"] for run in runs), watched(_command(path))[1]


def _against_pyarrow(path: Path) -> Row:
    """The two take turns, so that a drift in the machine's speed reaches both."""
    turns = [
        (_phases(path)["load"], timed(lambda: csv.read_csv(path).num_rows, 1)[0]) for _ in range(5)
    ]
    ours, theirs = map(statistics.median, zip(*turns, strict=True))
    case = f"Loading {path.stat().st_size / 1e9:.1f} GB of CSV"
    peer = f"`pyarrow.csv.read_csv` {seconds(theirs)}"
    return Row(case, seconds(ours), peer, theirs / ours)


def reading() -> Iterator[Row]:
    table = pa.Table.from_pandas(as_frame(*gaussian(ROWS, COLUMNS)))
    with scratch() as folder:
        for kind, write in (("CSV", csv.write_csv), ("Parquet", parquet.write_table)):
            write(table[: ROWS // 10], small := folder / f"small.{kind.lower()}")
            write(table, large := folder / f"large.{kind.lower()}")
            os.sync()  # or writing them out would compete with the first readers
            (quick, few), (slow, many) = _measured(small), _measured(large)
            if kind == "CSV":
                yield _against_pyarrow(large)
            yield Row(
                f"{kind}, ten times the rows: time",
                seconds(slow),
                f"a tenth {seconds(quick)}",
                quick / slow,
            )
            for who in ("driver", "actor"):
                sizes = f"{many[who]:.0f} MB", f"a tenth {few[who]:.0f} MB"
                yield Row(
                    f"{kind}, ten times the rows: {who}'s memory",
                    *sizes,
                    few[who] / many[who],
                )
