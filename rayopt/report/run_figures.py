"""The panels about how a run went: the agents' paths, the error, the network and its messages."""

from functools import partial

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator
from numpy.typing import ArrayLike

from rayopt.numerics.arrays import Array
from rayopt.report.page import COLOURS, GUIDE, Panel, literal
from rayopt.results.result import Result

_MOST_LINES = 40  # agents or edges that can be told apart in one panel
_MOST_UNKNOWNS = 6  # that get a panel each
_MOST_NODES = 150  # in a drawing of the network; a larger one is shown by its degrees
_MOST_EVENTS = 20_000  # marks in one panel; more would only fill it
_FEW_EVENTS = 500  # so few that hairlines would be hard to see, and bold marks do not merge
_LONG_RUN = 300  # in lengths of the first step; from here on, layers get a logarithmic time axis
_VISIBLE = 2e-3  # of a figure's height: a smaller move cannot be seen
_EVEN = 0.8  # of the largest shard's rows: shards above it make bars that say nothing

# Of every panel here, so that a report can delete an earlier run's files. A name may be a glob.
FIGURE_NAMES = [
    *("network", "error_rounds", "error_bytes", "events", "weights", "connectivity", "layers"),
    *("trajectories", "trajectories_[2-6]", "optimal_value", "outputs", "outputs_in_time"),
]


def _time_label(result: Result) -> str:
    return "flow time" if "integrator" in result.details else "iteration"


def _shades(count: int) -> list[str] | Array:
    if count <= len(COLOURS):
        return COLOURS[:count]
    return colormaps["viridis"](np.linspace(0, 0.9, count))


def _finite(values: Array) -> Array:
    """Put NaN in place of a diverged run's huge values, which would overflow an axis."""
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _layer_name(result: Result, agent: int) -> str:
    units = result.summary.get("units")
    layers = np.array(result.details["layers"])
    kinds = {units[k]["kind"] for k in np.flatnonzero(layers == layers[agent])} if units else ()
    return next(iter(kinds)) if len(kinds) == 1 else f"layer {layers[agent] + 1}"


def _lines(result: Result, paths: Array, axes: Axes) -> None:
    """Draw a line for each agent, up to the time after which nothing can be seen to move."""
    times = np.asarray(result.times)
    shown = np.unique(np.linspace(0, paths.shape[1] - 1, _MOST_LINES).astype(int))
    paths, layers = _finite(paths[:, shown]), result.details.get("layers")
    groups = np.array(layers)[shown] if layers else np.arange(len(shown))
    colours = _shades(groups.max() + 1)
    for k, agent in enumerate(shown):
        label = _layer_name(result, agent) if layers and groups[k] not in groups[:k] else None
        axes.plot(times, paths[:, k], color=colours[groups[k]], linewidth=1, label=label)
    words = _time_label(result)
    if len(shown) < result.agents:
        words += f" ({len(shown)} of {result.agents:,} agents)"
    if result.converged and np.isfinite(paths).any():
        height = np.nanmax(paths) - np.nanmin(paths)
        moving = np.flatnonzero(~(np.abs(paths - paths[-1]) <= _VISIBLE * height).all(axis=1))
        if len(moving) and times[moving[-1]] > 0:
            end = min(1.5 * times[moving[-1]], times[-1])
            axes.set_xlim(-0.02 * end, end)
            if (
                layers and end > _LONG_RUN * times[1]
            ):  # or the layers' members agreement would be a jump
                axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(2 * times[1])))
                axes.set_xlim(0, end)
    axes.set_xlabel(words)


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def _unknown_name(result: Result, k: int) -> str:
    if result.model:
        return [*result.model["columns"], "intercept"][k]
    return ("power price", "gas price")[k] if "prices" in result.summary else f"x{k + 1}"


def _trajectories(result: Result, k: int, axes: Axes) -> None:
    _lines(result, np.asarray(result.trajectory)[:, :, k], axes)
    if result.converged:
        axes.axhline(result.x[k], label="optimum", **GUIDE)
    axes.set_ylabel(literal(_unknown_name(result, k)))
    _legend(axes)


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
    means = []
    for layer in np.unique(layers):
        members = paths[:, layers == layer]
        means.append(members.mean(axis=1))
        spread = np.linalg.norm(members - means[-1][:, None], axis=2).max(axis=1)
        label = f"within {_layer_name(result, int(np.argmax(layers == layer)))}"
        axes.plot(times, spread, color=COLOURS[layer % len(COLOURS)], label=label)
    apart = np.linalg.norm(np.subtract(means, np.mean(means, axis=0)), axis=2).max(axis=0)
    axes.plot(times, apart, label="between the layers' means", color="black", lw=1.2, ls="--")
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
    # Beside a model's members figures, two of these say enough.
    most = min(2, len(result.model["columns"]) + 1) if result.model else _MOST_UNKNOWNS
    for k in range(min(result.trajectory.shape[2], most)):
        which = f"unknown {k + 1} of {size:,}" if size > 1 else "the unknown"
        name = f"trajectories_{k + 1}" if k else "trajectories"
        draw = partial(_trajectories, result, k)
        panels.append(Panel(name, f"Each agent's estimate of {which}", draw))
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
    axes.set_xlabel("rounds" if column == "round" else "bytes sent, sums included")
    axes.set_ylabel("relative error")
    axes.xaxis.set_major_formatter(EngFormatter(unit="B" if column == "bytes" else ""))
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


def _weights(result: Result, axes: Axes) -> None:
    senders, receivers = result.graphs[0][:, :2].T.astype(int)
    edges = np.flatnonzero(senders < receivers)[:_MOST_LINES]
    times, weights = np.asarray(result.times), np.asarray(result.weights)
    for edge, colour in zip(edges, _shades(len(edges)), strict=True):
        label = f"{senders[edge]}–{receivers[edge]}"
        axes.plot(times, _finite(weights[:, edge]), color=colour, linewidth=1, label=label)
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
    panels = []
    solved_centrally = result.model is not None and result.converged and not result.graphs
    if len(result.tables["history"]["round"]) > 1 and not solved_centrally:
        for cost, column in (("rounds", "round"), ("bytes", "bytes")):
            draw = partial(_error, result, column)
            panels.append(Panel(f"error_{cost}", f"Error against {cost}", draw))
    panels += _path_panels(result)
    if result.graphs:
        title = "Network"
        if len(result.graphs) > 1:
            title += f" (the first of {len(result.graphs)} graphs)"
        panels.append(Panel("network", title, partial(_network, result)))
    if "events" in result.tables:
        panels.append(Panel("events", "Messages in time", partial(_events, result)))
    if result.weights is not None:
        panels.append(Panel("weights", "Adapted weights", partial(_weights, result)))
        draw = partial(_connectivity, result)
        panels.append(Panel("connectivity", "Spectrum as the weights adapt", draw))
    if units := result.summary.get("units", [])[:24]:
        outputs = np.array([unit["output"] for unit in units], dtype=float)
        names = [unit["name"] for unit in units]
        panels.append(Panel("outputs", "Outputs", partial(_bars, names, outputs, "output")))
    if result.model is not None:
        return panels + _shard_panels(result)
    x = np.nan_to_num(_finite(result.x[:20]))
    names = [f"x{k + 1}" for k in range(len(x))]
    return panels or [Panel("coefficients", "The optimum", partial(_bars, names, x, "value"))]
