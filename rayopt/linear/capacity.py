"""How wide a direct solve may be, given the memory of the nodes that the agents are on."""

import math
import socket
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rayopt.linear.rows import Layout
from rayopt.numerics.arrays import DENSE_LIMIT
from rayopt.numerics.threads import available_memory
from rayopt.runtime.rounds import Rounds, Team

_ENTRY = 8  # bytes
_SOLVE_MATRICES = 6  # d×d ones that a direct solve holds at once: sums, a merge's, and the factor
_AGENT_MATRICES = 2  # that each further agent of its node holds, while its dense sums grow
_ROOMY = 0.5  # the share of a node's memory that a choice may take where it has a fair alternative
_FULL = 0.75  # and where it has none; the rest is for Python, Ray and a block of rows
_WORTH_FILLING = 10_000  # columns, up to which a direct solve is far quicker than an iteration


class DirectLimits(NamedTuple):
    """The most columns for a direct solve. With the defaults, there is none."""

    sparse: int = 0  # where the agents' sums are sparse, and only the solve holds d×d matrices
    dense: int = 0  # where every agent holds some

    def of(self, layout: Layout) -> int:
        return self.sparse if layout.sparse or layout.coding else self.dense


def _widest(memory: float, matrices: int) -> int:
    return math.isqrt(int(memory / (_ENTRY * matrices)))


def node_limits(memory: int, agents: int) -> DirectLimits:
    """Return the limits of a node that has so many bytes, and so many agents."""
    filling = min(_WORTH_FILLING, _widest(_FULL * memory, _SOLVE_MATRICES))
    solve = max(filling, _widest(_ROOMY * memory, _SOLVE_MATRICES))
    sums = _widest(_FULL * memory, _SOLVE_MATRICES + _AGENT_MATRICES * (agents - 1))
    # Up to DENSE_LIMIT the alternative is a factor for each agent, which is no smaller.
    return DirectLimits(solve, min(solve, max(sums, DENSE_LIMIT)))


def agents_with_room(columns: int) -> int:
    """Count the agents whose dense sums fit in this process, beside a direct solve."""
    matrices = available_memory() / (_ENTRY * columns**2)
    beside_solve = 1 + (_FULL * matrices - _SOLVE_MATRICES) / _AGENT_MATRICES
    return max(1, int(min(_ROOMY * matrices / _AGENT_MATRICES, beside_solve)))


def _of_tightest_node(homes: Sequence[tuple[str, int]]) -> DirectLimits:
    """Return the limits that every node can keep, given each agent's node and its memory."""
    agents = Counter(node for node, _ in homes)
    sparse, dense = zip(*(node_limits(memory, agents[node]) for node, memory in homes), strict=True)
    return DirectLimits(min(sparse), min(dense))


def agreed_limits(team: Team) -> Rounds[DirectLimits]:
    """Have each worker look at its own node, and give them all the same limits.

    Like the actors' start, this is no part of the traffic that a run reports.
    """
    home = socket.gethostname(), available_memory()  # each pod has a name of its own
    traffic = team.traffic
    with team.reading():
        limits = yield from team.gather([home] * len(team), _of_tightest_node)
    team.traffic = traffic
    return limits
