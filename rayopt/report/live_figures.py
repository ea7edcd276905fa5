"""The panels of a live run, all against the wall clock: its messages, delays, speed and bytes."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from rayopt.report.page import COLOURS, GUIDE, Panel
from rayopt.results.result import Result

LIVE_FIGURE_NAMES = ["live_events", "live_delays", "live_speed", "live_bytes"]
_MOST_SENDERS = 40  # that can be told apart in one panel
_MOST_MARKS = 20_000  # in one panel; more would only fill it
_FEW_EVENTS = 500  # so few that hairlines would be hard to see
_FINEST_DELAY = 1e-5  # seconds: two clocks cannot be compared more finely than this
_SECONDS = "seconds since the data was loaded"


def _events(result: Result, axes: Axes) -> None:
    events = result.tables["events"]
    order = np.argsort(events["seconds"], kind="stable")
    shown = order[events["sender"][order] < _MOST_SENDERS][:_MOST_MARKS]
    area, stroke = (60, 1.0) if len(shown) <= _FEW_EVENTS else (60, 0.35)
    marks = events["seconds"][shown], events["sender"][shown]
    axes.scatter(*marks, s=area, marker="|", linewidths=stroke, rasterized=True)
    label = _SECONDS
    if len(shown) < len(order):
        label += f" (the first {len(shown):,} of {len(order):,} events)"
    axes.set(xlabel=label, ylabel="sender")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(False)


def _delays(result: Result, axes: Axes) -> None:
    delays, clock = result.tables["delays"], result.tables["clock"]
    every = -(-len(delays["delay"]) // _MOST_MARKS)
    marks = delays["seconds"][::every], np.maximum(delays["delay"][::every], _FINEST_DELAY)
    axes.scatter(*marks, s=5, alpha=0.5, linewidths=0, rasterized=True, label="a message")
    moving = clock["speed"] > 0
    bearable = (result.details["period"] + result.details["live"]["delay_margin"]) / clock["speed"][
        moving
    ]
    label = "a tick and the flow's delay margin"
    axes.step(clock["seconds"][moving], bearable, where="pre", color=COLOURS[1], label=label)
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(EngFormatter(unit="s"))
    axes.set(xlabel=_SECONDS, ylabel="from being sent to being read")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0, markerscale=2)


def _speed(result: Result, axes: Axes) -> None:
    clock = result.tables["clock"]
    axes.step(clock["seconds"], clock["speed"], where="pre", label="between two looks")
    axes.axhline(result.details["live"]["speed"], label="mean", **GUIDE)
    axes.set_ylim(bottom=0)
    axes.set(xlabel=_SECONDS, ylabel="flow time per second")
    axes.legend()


def _bytes(result: Result, axes: Axes) -> None:
    clock = result.tables["clock"]
    axes.plot(clock["seconds"], clock["bytes_sent"], label="messages, from actor to actor")
    axes.plot(
        clock["seconds"], clock["driver_bytes"], label="sums with the driver, set-up included"
    )
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(EngFormatter(unit="B"))
    axes.set(xlabel=_SECONDS, ylabel="sent so far")
    axes.legend()


def live_panels(result: Result) -> list[Panel]:
    """Return the panels for the tables that the run has. One that was not live has none."""
    if "live" not in result.details or "clock" not in result.tables:
        return []
    drawings = [
        ("events", "live_events", "Messages in real time", _events),
        ("delays", "live_delays", "Delays", _delays),
        ("clock", "live_speed", "The clock's speed", _speed),
        ("clock", "live_bytes", "Bytes really sent", _bytes),
    ]
    return [
        Panel(name, title, partial(draw, result))
        for table, name, title, draw in drawings
        if table in result.tables
    ]
