"""How many seconds a tick takes: what each worker measures, and what the driver makes of it."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median_low
from typing import NamedTuple

_BUSY = 0.9  # the share of a machine's processors that its agents may take
_HEADROOM = 1.1  # a tick's length over the typical worker's step
_SHORTEST = 1e-4  # seconds: no sleep is more exact than this


class Timing(NamedTuple):
    """One worker's recent times, in seconds."""

    machine: str
    load: float  # the processor time for a tick, over the machine's cores
    usual: float  # from a step being due to its end
    late: float  # from a step being due until its letters are read, on all but rare occasions


def seconds_per_tick(timings: Sequence[Timing], margin: float) -> float:
    """Return the shortest tick that the machines and a delay `margin` of so many ticks allow.

    The machines must have the time for all steps, and the typical worker must take each of its own.
    The slowest may miss some: its letters are needed a tick after its step was due, and may be
    later than that by the margin.
    """
    loads: dict[str, float] = defaultdict(float)
    for timing in timings:
        loads[timing.machine] += timing.load
    return max(
        max(loads.values()) / _BUSY,
        _HEADROOM * median_low(timing.usual for timing in timings),
        max(timing.late for timing in timings) / (1 + margin),
        _SHORTEST,
    )
