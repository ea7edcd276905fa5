"""Fits from an S3 server on loopback that takes 30 ms for each request, as a real store does."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, fs

import rayopt
from benchmarks.common import Row, as_frame, gaussian, scratch, seconds, timed
from benchmarks.s3 import Server, own_ray, s3_server

DELAY = 0.03  # seconds


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    csv.write_csv(pa.Table.from_pandas(frame), path)


def _write_parts(count: int, frame: pd.DataFrame, path: Path) -> None:
    path.mkdir()
    for k in range(count):
        frame[k::count].to_parquet(path / f"part-{k}.parquet", index=False)


def _write_groups(frame: pd.DataFrame, path: Path) -> None:
    frame.to_parquet(path, row_group_size=50_000)


# Each case's name, key, rows of 11 columns, and writer.
CASES: list[tuple[str, str, int, Callable[[pd.DataFrame, Path], None]]] = [
    ("2.5 MB of CSV", "small.csv", 11_600, _write_csv),
    ("5 small Parquet parts", "five", 5_000, partial(_write_parts, 5)),
    ("200 small Parquet parts", "many", 200_000, partial(_write_parts, 200)),
    ("100 MB of CSV", "large.csv", 465_000, _write_csv),
    ("100 MB of Parquet", "large.parquet", 940_000, _write_groups),
]


def _peer(url: str) -> np.ndarray:
    """Read with pyarrow's datasets, which overlap their requests too, and solve with NumPy."""
    from pyarrow import dataset

    system, path = fs.FileSystem.from_uri(url)
    form = "csv" if path.endswith(".csv") else "parquet"
    frame = dataset.dataset(path, format=form, filesystem=system).to_table().to_pandas()
    y = frame.pop("y")
    return np.linalg.lstsq(frame.assign(one=1.0), y)[0]


def _measured(server: Server, action: Callable[[], object]) -> tuple[float, str]:
    action()  # imports, connections, actors, and the server's answers
    server.reset(DELAY)
    taken, _ = timed(action)
    requests = f"{len(server.requests)} requests, up to {server.most_at_once} at once"
    server.reset()
    return taken, f"{seconds(taken)}, {requests}"


def stores() -> Iterator[Row]:
    with s3_server() as server, own_ray(), scratch() as folder:
        for name, key, rows, write in CASES:
            write(as_frame(*gaussian(rows, 10)), folder / key)
            url = server.upload(folder / key, f"team/project/{key}")
            server.remembered = {}
            theirs, peer = _measured(server, partial(_peer, url))
            for where, cluster in (("inline", "inline"), ("on actors", "local")):
                ours, text = _measured(server, partial(rayopt.fit, url, "y", cluster=cluster))
                case = f"{name} from S3, {where}"
                yield Row(case, text, f"pyarrow and NumPy {peer}", theirs / ours)
