"""A gain for each edge of an undirected graph, from the forms in which users write one."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from rayopt.errors import InputError, require_positive
from rayopt.networks import Network
from rayopt.numerics.arrays import Array, dense, is_sparse

# The rows of a matrix, or a (first end, second end, gain) for each edge.
GainTable: TypeAlias = tuple[tuple[Any, ...], ...]

_FORMS = (
    "gain must be a number, a symmetric matrix with a row for each agent, {(i, j): gain}, or "
    "[[i, j, gain], …]."
)


def as_table(gain: Any) -> GainTable:
    """Return a matrix, a dict or a list of edges as plain tuples, which a frozen flow can hold."""
    if is_sparse(gain):
        gain = dense(gain)
    if isinstance(gain, Mapping):
        if not all(isinstance(edge, tuple) and len(edge) == 2 for edge in gain):
            raise InputError(_FORMS)
        gain = [(*edge, value) for edge, value in gain.items()]
    try:
        table = np.array(gain, dtype=object)
    except ValueError:
        raise InputError(_FORMS) from None
    if table.ndim != 2 or not table.size or table.shape[1] not in (3, len(table)):
        raise InputError(_FORMS)
    for value in table[:, -1]:
        require_positive("gain", value, zero=True)
    return tuple(map(tuple, table.tolist()))


def has_a_gain(table: GainTable) -> bool:
    """Whether any gain may be above zero. Three rows of three are read as a matrix."""
    if len(table) == len(table[0]):
        return any(any(row) for row in table)
    return any(row[-1] for row in table)


def gains_on_edges(table: GainTable, network: Network) -> Array:
    """Return the gain of each directed edge, in the order of the adjacency matrix's entries."""
    edges, count = network.adjacency.tocoo(), network.size
    square = len(table) == len(table[0]) == count
    if square and count == 3:  # it may be a matrix, or the three edges of a triangle
        try:
            return _from_edges(table, network)
        except InputError:
            pass
    if not square:
        if len(table[0]) != 3:
            raise InputError(f"gain is {len(table)}×{len(table)}, but there are {count} agents.")
        return _from_edges(table, network)
    for i, j in zip(edges.row.tolist(), edges.col.tolist(), strict=True):
        require_positive(f"gain[{i}][{j}]", table[i][j], zero=True)
        if table[i][j] != table[j][i]:
            raise InputError(
                f"gain[{i}][{j}] is {table[i][j]}, but gain[{j}][{i}] is {table[j][i]}. An edge's "
                "two ends must adapt alike, so make the matrix symmetric."
            )
    return np.array([table[i][j] for i, j in zip(edges.row, edges.col, strict=True)], float)


def _from_edges(table: GainTable, network: Network) -> Array:
    names, edges = [str(label) for label in network.labels], network.adjacency.tocoo()
    ends = [(names[i], names[j]) for i, j in zip(edges.row, edges.col, strict=True)]
    gains: dict[tuple[str, str], float | None] = dict.fromkeys(ends)
    for first, second, gain in table:
        edge = _name(first), _name(second)
        if edge not in gains:
            raise InputError(f"gain names ({first}, {second}), which is not an edge of the graph.")
        if gains[edge] not in (None, gain):
            raise InputError(
                f"gain gives the edge ({first}, {second}) both {gains[edge]} and {gain}. Its two "
                "ends must adapt alike, so give one."
            )
        gains[edge] = gains[edge[1], edge[0]] = gain
    for (first, second), gain in gains.items():
        if gain is None:
            raise InputError(
                f"gain leaves out the edge ({first}, {second}). Give every edge one; with 0 its "
                "weight stays fixed."
            )
    return np.array(list(gains.values()), float)


def _name(agent: object) -> str:
    """An agent's label as text. In an array of floats, agent 2 is written 2.0."""
    return str(int(agent) if isinstance(agent, float) and agent.is_integer() else agent)
