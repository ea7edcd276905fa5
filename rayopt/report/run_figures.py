"""The panels about how a run went: the agents' paths, the error, the network and its messages."""

from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from rayopt.numerics.arrays import Array
from rayopt.report.live_figures import LIVE_FIGURE_NAMES, live_panels
from rayopt.report.page import COLOURS, DASHES, GUIDE, Panel, label_counts, literal
from rayopt.results.result import Result, waits

_MOST_LINES = 40  # agents or edges that can be told apart in one panel
_MOST_UNKNOWNS = 6  # that get a panel each
_MOST_NODES = 150  # in a drawing of the network; a larger one is shown by its degrees
_MOST_EVENTS = 20_000  # marks in one panel; more would only fill it
_FEW_EVENTS = 500  # so few that hairlines would be hard to see, and bold marks do not merge
_LONG_RUN = 300  # in lengths of the first step; from here on, layers get a logarithmic time axis
_VISIBLE = 2e-3  # of a figure's height: a smaller move cannot be seen
_EVEN = 0.8  # of the largest shard's rows: shards above it make bars that say nothing
_MOST_EIGENVALUES = 1000  # they come from a dense matrix, in a tenth of a second
_BINS = 30  # of the histogram of the times between events
_WIDE_RANGE = 50  # the greatest value over the least, past which an axis is logarithmic
# What the error is drawn against: the history's column, its name, and the axis's label.
_AGAINST = {
    "round": ("rounds", "rounds"),
    "bytes": ("bytes", "bytes sent, sums included"),
    "gradient_calls": ("gradient calls", "gradient calls per agent"),
}

# Of every panel here, so that a report can delete an earlier run's files. A name may be a glob.
FIGURE_NAMES = [
    *("network", "error_rounds", "error_bytes", "events", "weights", "connectivity", "layers"),
    *("trajectories", "trajectories_[2-6]", "optimal_value", "outputs", "outputs_in_time"),
    *("error_gradient_calls", "agent_errors", "intervals", "spectrum"),
    *LIVE_FIGURE_NAMES,
]


def _time_label(result: Result) -> str:
    return "flow time" if "integrator" in result.details else "iteration"


def _shades(count: int) -> list[str] | Array:
    if count <= len(COLOURS):
        return COLOURS[:count]
    return colormaps["viridis"](np.linspace(0, 0.9, count))


def _styles(count: int) -> list[dict[str, Any]]:
    """A style for each of `count` lines. Too many to tell apart are solid, from dark to light."""
    dashes = DASHES[:count] if count <= len(DASHES) else ["-"] * count
    return [
        {"color": colour, "linestyle": dash, "linewidth": 1.1}
        for colour, dash in zip(_shades(count), dashes, strict=True)
    ]


def _optimum(result: Result) -> Array | None:
    if result.optimum is None and result.converged:
        return result.x
    return result.optimum


def _finite(values: Array) -> Array:
    """Put NaN in place of a diverged run's huge values, which would overflow an axis."""
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _layer_name(result: Result, agent: int) -> str:
    units = result.summary.get("units")
    layers = np.array(result.details["layers"])
    kinds = {units[k]["kind"] for k in np.flatnonzero(layers == layers[agent])} if units else ()
    return next(iter(kinds)) if len(kinds) == 1 else f"layer {layers[agent] + 1}"


def _agent_lines(result: Result, paths: Array, axes: Axes, named: bool = False) -> Array:
    """Draw a line for each of some agents, and return their paths. `named` labels a few."""
    shown = np.unique(np.linspace(0, paths.shape[1] - 1, _MOST_LINES).astype(int))
    paths, layers = _finite(paths[:, shown]), result.details.get("layers")
    groups = np.array(layers)[shown] if layers else np.arange(len(shown))
    styles = _styles(groups.max() + 1)
    for k, agent in enumerate(shown):
        label = _layer_name(result, agent) if layers and groups[k] not in groups[:k] else None
        if named and not layers and result.agents <= len(DASHES):
            label = f"agent {agent}"
        axes.plot(np.asarray(result.times), paths[:, k], label=label, **styles[groups[k]])
    words = _time_label(result)
    if len(shown) < result.agents:
        words += f" ({len(shown)} of {result.agents:,} agents)"
    axes.set_xlabel(words)
    return paths


def _lines(result: Result, paths: Array, axes: Axes) -> None:
    """Draw a line for each agent, up to the time after which nothing can be seen to move."""
    times, layers = np.asarray(result.times), result.details.get("layers")
    paths = _agent_lines(result, paths, axes)
    if result.converged and np.isfinite(paths).any():
        height = np.nanmax(paths) - np.nanmin(paths)
        moving = np.flatnonzero(~(np.abs(paths - paths[-1]) <= _VISIBLE * height).all(axis=1))
        if len(moving) and times[moving[-1]] > 0:
            end = min(1.5 * times[moving[-1]], times[-1])
            axes.set_xlim(-0.02 * end, end)
            if layers and end > _LONG_RUN * times[1]:  # or a layer would agree in one jump
                axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(2 * times[1])))
                axes.set_xlim(0, end)


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _unknown_name(result: Result, k: int) -> str:
    if result.model:
        return [*result.model["columns"], "intercept"][k]
    return ("power price", "gas price")[k] if "prices" in result.summary else f"x{k + 1}"


def _trajectories(result: Result, k: int, axes: Axes) -> None:
    _lines(result, np.asarray(result.trajectory)[:, :, k], axes)
    if (optimum := _optimum(result)) is not None:
        axes.axhline(optimum[k], label="optimum", **GUIDE)
    axes.set_ylabel(literal(_unknown_name(result, k)))
    _legend(axes)


def _agent_errors(result: Result, optimum: Array, axes: Axes) -> None:
    paths = _finite(np.asarray(result.trajectory))
    kept = paths.shape[2]  # a large run keeps only its first unknowns
    _agent_lines(result, np.linalg.norm(paths - optimum[:kept], axis=2), axes, named=True)
    label = "distance from the optimum"
    if kept < len(optimum):
        label += f", in {kept} of {len(optimum):,} unknowns"
    axes.set_yscale("log", nonpositive="mask")
    axes.set_ylabel(label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper right", ncols=2)


def _optimal_value(result: Result, values: Array, axes: Axes) -> None:
    _lines(result, values, axes)
    axes.axhline(result.value, label="f(x*)" if result.converged else "last objective", **GUIDE)
    axes.set_ylabel("q/z, from when the agent has settled")
    _legend(axes)


def _outputs(result: Result, outputs: Array, axes: Axes) -> None:
    _lines(result, outputs, axes)
    axes.set_ylabel("output")
    _legend(axes)


def _layers(result: Result, axes: Axes) -> None:
    """Draw the spread within and between layers, in log time: the first may close much sooner."""
    paths, times = _finite(np.asarray(result.trajectory)), np.asarray(result.times)
    layers = np.array(result.details["layers"])[: paths.shape[1]]
    means, styles = [], _styles(layers.max() + 1)
    for layer in np.unique(layers):
        members = paths[:, layers == layer]
        means.append(members.mean(axis=1))
        spread = np.linalg.norm(members - means[-1][:, None], axis=2).max(axis=1)
        label = f"within {_layer_name(result, int(np.argmax(layers == layer)))}"
        axes.plot(times, spread, label=label, **styles[layer])
    apart = np.linalg.norm(np.subtract(means, np.mean(means, axis=0)), axis=2).max(axis=0)
    axes.plot(times, apart, label="between the layers' means", color="black", lw=2.2, ls="-")
    axes.set_xscale("log", nonpositive="mask")
    axes.set_yscale("log", nonpositive="mask")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-6 * axes.get_ylim()[1]))
    axes.set(xlabel=_time_label(result), ylabel="greatest distance from the mean")
    axes.legend()


def _path_panels(result: Result) -> list[Panel]:
    if result.trajectory is None:
        return []
    panels = []
    if (values := result.value_trajectory) is not None:
        title = "Each agent's estimate of the optimal value"
        panels.append(Panel("optimal_value", title, partial(_optimal_value, result, values)))
    if (outputs := result.output_trajectory) is not None:
        draw = partial(_outputs, result, outputs)
        panels.append(Panel("outputs_in_time", "Outputs over time", draw))
    size = len(result.x)
    # Beside a model's own figures, two of these say enough.
    most = min(2, len(result.model["columns"]) + 1) if result.model else _MOST_UNKNOWNS
    for k in range(min(result.trajectory.shape[2], most)):
        which = f"unknown {k + 1} of {size:,}" if size > 1 else "the unknown"
        name = f"trajectories_{k + 1}" if k else "trajectories"
        draw = partial(_trajectories, result, k)
        panels.append(Panel(name, f"Each agent's estimate of {which}", draw))
    if (optimum := _optimum(result)) is not None:
        draw = partial(_agent_errors, result, optimum)
        panels.append(Panel("agent_errors", "Each agent's error", draw))
    if len(set(result.details.get("layers", ()))) > 1:
        title = "Agreement within and between the layers"
        panels.append(Panel("layers", title, partial(_layers, result)))
    return panels


def _network(result: Result, axes: Axes) -> None:
    edges = result.graphs[0]
    if result.agents > _MOST_NODES:
        counts = np.bincount(np.bincount(edges[:, 1].astype(int), minlength=result.agents))
        axes.bar(np.arange(len(counts)), counts)
        axes.set(xlabel="neighbours heard", ylabel="agents")
        return
    graph, union = nx.DiGraph(), nx.Graph()
    for each, pairs in ((graph, edges), (union, np.vstack(result.graphs))):
        each.add_nodes_from(range(result.agents))
        each.add_edges_from(pairs[:, :2].astype(int).tolist())
    places = nx.kamada_kawai_layout(union) if result.agents > 2 else nx.circular_layout(union)
    directed = any(not graph.has_edge(v, u) for u, v in graph.edges)
    size = float(np.clip(7000 / result.agents, 40, 380))
    shown = graph if directed else graph.to_undirected()
    nx.draw_networkx_edges(shown, places, ax=axes, edge_color="#999999", node_size=size)
    nx.draw_networkx_nodes(
        shown, places, ax=axes, node_size=size, node_color=_shades(result.agents)
    )
    if result.agents <= _MOST_LINES:
        nx.draw_networkx_labels(shown, places, ax=axes, font_size=8, font_color="white")
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def _error(result: Result, column: str, axes: Axes) -> None:
    history = result.tables["history"]
    if column == "bytes" and result.graphs:
        history = history | {"bytes": history["bytes"] + np.nan_to_num(history.get("sum_bytes", 0))}
    gap = result.model is not None and result.model["kind"] == "svm"
    labels = {
        "error": "error",
        "optimality": "duality gap" if gap else "optimality",
        "disagreement": "disagreement",
    }
    for name, label in labels.items():
        values = history.get(name, np.zeros(0))
        # A start from zero has no size to be relative to.
        if (shown := (values > 0) & (values < 1e3)).any():
            points = history[column][shown], values[shown]
            axes.semilogy(*points, label=label, marker="o" if len(values) < 30 else "", ms=3)
    if result.status != "reached_time":
        axes.axhline(result.tol, label="tolerance", **GUIDE)
    axes.set_xlabel(_AGAINST[column][1])
    axes.set_ylabel("relative error")
    label_counts(axes, "B" if column == "bytes" else "")
    axes.legend()


def _events(result: Result, axes: Axes) -> None:
    events = result.tables["events"]
    shown = np.flatnonzero(events["sender"] < _MOST_LINES)[:_MOST_EVENTS]
    dots = (events["time"][shown], events["sender"][shown])
    area, stroke = (60, 1.0) if len(shown) <= _FEW_EVENTS else (14, 0.4)
    axes.scatter(*dots, s=area, marker="|", linewidths=stroke, rasterized=True)
    label = _time_label(result)
    if len(shown) < len(events["time"]):
        label += f" (the first {len(shown):,} of {len(events['time']):,} events)"
    axes.set(xlabel=label, ylabel="sender")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(False)


def _intervals(result: Result, times: Array, axes: Axes) -> None:
    """Draw a histogram of the times between events. Events that pile up would crowd its left."""
    shortest, longest = times.min(), times.max()
    if longest > _WIDE_RANGE * shortest:
        axes.hist(times, np.geomspace(shortest, longest, _BINS + 1).tolist())
        axes.set_xscale("log")
    else:
        # A fixed tick gives multiples of the shortest time, which must not fall on an edge.
        width = shortest / np.ceil(_BINS * shortest / longest)
        axes.hist(times, (width * np.arange(0.5, longest / width + 2)).tolist(), rwidth=0.9)
        axes.set_xlim(left=0)
    axes.axvline(shortest, label=f"shortest, {shortest:.3g}", **GUIDE)
    clock = "flow time" if "integrator" in result.details else "iterations"
    axes.set(xlabel=f"{clock} between an agent's events", ylabel="intervals")
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.legend()


def _event_panels(result: Result) -> list[Panel]:
    if "events" not in result.tables:
        return []
    panels = []
    if "live" not in result.details:  # whose own figure shows them in real time
        panels.append(Panel("events", "Messages in time", partial(_events, result)))
    times = waits(result).to_numpy()
    # Without a trigger, recorded messages are an integrator's stages, some at the same time.
    if (times > 0).any() and not (times == 0).any():
        draw = partial(_intervals, result, times[times > 0])
        panels.append(Panel("intervals", "Times between events", draw))
    return panels


def _weights(result: Result, axes: Axes) -> None:
    senders, receivers = result.graphs[0][:, :2].T.astype(int)
    edges = np.flatnonzero(senders < receivers)[:_MOST_LINES]
    times, weights = np.asarray(result.times), np.asarray(result.weights)
    for edge, style in zip(edges, _styles(len(edges)), strict=True):
        label = f"{senders[edge]}–{receivers[edge]}"
        axes.plot(times, _finite(weights[:, edge]), label=label, **style)
    axes.set(xlabel="flow time", ylabel="edge weight")
    if len(edges) <= len(COLOURS):
        axes.legend(title="edge")


def _connectivity(result: Result, axes: Axes) -> None:
    from rayopt.theory import adapted_connectivity

    spectra = adapted_connectivity(result, 100 if result.agents <= _MOST_NODES else 8)
    axes.semilogy(spectra.time, spectra.lambda2, label="λ₂")
    axes.semilogy(spectra.time, spectra.lambda_max, label="largest eigenvalue")
    axes.set(xlabel="flow time", ylabel="eigenvalue of L")
    axes.legend()


def _spectrum(result: Result, axes: Axes) -> None:
    from rayopt.theory import adapted_spectrum

    spectrum = adapted_spectrum(result).iloc[1:]
    size = 5 if result.agents <= _MOST_LINES else 0
    for when, marker, face in (("after", "o", None), ("before", "s", "white")):
        label = f"{when}: λ₂ = {spectrum[when].iloc[0]:.4g}"
        axes.plot(spectrum[when], label=label, marker=marker, ms=size, mfc=face)
    if spectrum["after"].max() > _WIDE_RANGE * spectrum["before"].min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.set(xlabel="k (λ₁ = 0 is left out)", ylabel="k-th eigenvalue of L")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()


def _adaptation_panels(result: Result) -> list[Panel]:
    if result.weights is None:
        return []
    panels = [
        Panel("weights", "Adapted weights", partial(_weights, result)),
        Panel("connectivity", "Spectrum as the weights adapt", partial(_connectivity, result)),
    ]
    if 1 < result.agents <= _MOST_EIGENVALUES:
        title = "Spectrum before and after adaptation"
        panels.append(Panel("spectrum", title, partial(_spectrum, result)))
    return panels


def _error_panels(result: Result) -> list[Panel]:
    history = result.tables["history"]
    solved_centrally = result.model is not None and result.converged and not result.graphs
    if len(history["round"]) < 2 or solved_centrally:
        return []
    counts_calls = bool(result.graphs) and np.any(history.get("gradient_calls", 0) > 0)
    return [
        Panel(
            f"error_{cost.replace(' ', '_')}",
            f"Error against {cost}",
            partial(_error, result, column),
        )
        for column, (cost, _) in _AGAINST.items()
        if counts_calls or column != "gradient_calls"
    ]


def _bars(names: list[str], values: ArrayLike, label: str, axes: Axes) -> None:
    colours = np.where(np.asarray(values) < 0, COLOURS[1], COLOURS[0])
    axes.barh(np.arange(len(names)), values, color=colours)
    axes.set_yticks(np.arange(len(names)), [literal(name, 28) for name in names], fontsize=8)
    axes.invert_yaxis()
    axes.set_xlabel(label)
    axes.grid(False, axis="y")


def _shard_panels(result: Result) -> list[Panel]:
    """The panel of each agent's rows, if their shares are uneven."""
    rows = result.summary.get("agent_rows", [])
    if not 1 < len(rows) <= 20 or min(rows) > _EVEN * max(rows):
        return []
    names = [name if len(name) <= 28 else "…" + name[-27:] for name in result.names]
    return [Panel("shards", "Rows at each agent", partial(_bars, names, rows, "rows"))]


def run_panels(result: Result) -> list[Panel]:
    """Return the panels about how the run went, as against those about its model."""
    panels = _error_panels(result) + _path_panels(result) + live_panels(result)
    if result.graphs:
        title = "Network"
        if len(result.graphs) > 1:
            title += f" (the first of {len(result.graphs)} graphs)"
        panels.append(Panel("network", title, partial(_network, result)))
    panels += _event_panels(result) + _adaptation_panels(result)
    if units := result.summary.get("units", [])[:24]:
        outputs = np.array([unit["output"] for unit in units], dtype=float)
        names = [unit["name"] for unit in units]
        panels.append(Panel("outputs", "Outputs", partial(_bars, names, outputs, "output")))
    if result.model is not None:
        return panels + _shard_panels(result)
    x = np.nan_to_num(_finite(result.x[:20]))
    names = [f"x{k + 1}" for k in range(len(x))]
    return panels or [Panel("coefficients", "The optimum", partial(_bars, names, x, "value"))]
