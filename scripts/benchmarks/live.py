"""A live run beside the synchronized one: time, and bytes and packets by the kernel's count.

The counts are of the whole loopback interface, so nothing else should use it meanwhile.
"""

import statistics
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import psutil

import rayopt
from benchmarks.common import Row, seconds
from rayopt import costs, flows, triggers
from rayopt.runtime.hooks import Progress, hooked

_AGENTS = 8
_REPEATS = 5


class Cost(NamedTuple):
    """What one run took, from when the actors held their data."""

    seconds: float
    bytes: float
    packets: float
    events: float
    rounds: float
    to_driver: float  # bytes, of all reports


def least_squares(size: int) -> list[costs.Cost]:
    random = np.random.default_rng(0)
    rows = random.standard_normal((_AGENTS, 3 * size, size)) / np.sqrt(3 * size)
    return [costs.LeastSquares(A, random.standard_normal(len(A))) for A in rows]


def _loopback() -> np.ndarray:
    counters = psutil.net_io_counters(pernic=True)
    sent = counters.get("lo") or counters["lo0"]
    return np.array([sent.bytes_sent, sent.packets_sent])


def _cost(agents: list[costs.Cost], **options) -> Cost:
    reports: list[int] = []
    before: list[np.ndarray] = []

    def mark(progress: Progress) -> None:
        if progress.phase == "solving" and not before:
            before.append(_loopback())

    with hooked(each_round=mark, on_report=lambda report: reports.append(len(report))):
        result = rayopt.solve(
            agents, "ring", flow=flows.ProportionalIntegral(), actors=_AGENTS, tol=1e-6, **options
        )
    assert result.converged or "until" in options, result.message
    on_wire = _loopback() - before[0]
    return Cost(result.seconds["solve"], *on_wire, len(result.events), result.rounds, sum(reports))


def _medians(agents: list[costs.Cost], *cases: dict) -> list[Cost]:
    """Run the cases in turn, several times over, after a run that starts the actors."""
    _cost(agents, **cases[0])
    runs = [[_cost(agents, **case) for case in cases] for _ in range(_REPEATS)]
    by_case = zip(*runs, strict=True)
    return [Cost(*map(statistics.median, zip(*each, strict=True))) for each in by_case]


def against_synchronized() -> Iterator[Row]:
    local = {"trigger": triggers.Local()}
    for size in (300, 10):
        ours, theirs = _medians(least_squares(size), local | {"live": True}, local)
        case = f"Live, ring of {_AGENTS} actors, {size} unknowns"
        for name, shown in (
            ("seconds", seconds),
            ("bytes", lambda count: f"{count / 1e6:.2f} MB"),
            ("packets", "{:,.0f} packets".format),
        ):
            live, synchronized = getattr(ours, name), getattr(theirs, name)
            peer = f"synchronized {shown(synchronized)}"
            yield Row(f"{case}: {name}", shown(live), peer, synchronized / live)


def driver_traffic() -> Iterator[Row]:
    """The same span of flow time in the same ticks, with a message at each tick or at few."""
    span = {"live": True, "until": 40.0, "step": 0.1}
    busy, quiet = _medians(
        least_squares(300),
        span | {"trigger": triggers.Periodic(0.1)},
        span | {"trigger": triggers.Local(gap=0.4)},
    )
    ours, peer = (
        f"{run.to_driver / 1e3:.0f} kB for {run.events:,.0f} events" for run in (busy, quiet)
    )
    yield Row("Live, all that the driver is sent", ours, peer, quiet.to_driver / busy.to_driver)
