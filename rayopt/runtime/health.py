"""Which nodes to keep off: those that have frozen or gone, and those about to go.

Ray takes up to a minute to call a silent node dead, so the driver asks the nodes themselves.
"""

import socket
import time
from collections.abc import Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum

from rayopt.runtime.internals import draining_nodes
from rayopt.runtime.nodes import Node

_GLANCE = 1.0  # seconds for a node to answer before new actors go elsewhere
_FROZEN = 10.0  # seconds of silence after which its actors are given up
_DRAINS_INTERVAL = 0.5  # seconds; a notice gives 30 at the least
_PROBES_AT_ONCE = 64


class _Probe(Enum):
    ANSWERS = 1
    GONE = 2  # it refuses, or its kernel accepts and its process never answers
    UNREACHABLE = 3  # which may be a firewall's doing


def _probe(node: Node, patience: float) -> _Probe:
    """Nothing is sent. A running server greets a caller, or hangs up on one that has."""
    try:
        connection = socket.create_connection(node.address, patience)
    except ConnectionRefusedError:
        return _Probe.GONE
    except OSError:
        return _Probe.UNREACHABLE
    with connection:
        try:
            connection.shutdown(socket.SHUT_WR)
            connection.recv(1)
        except TimeoutError:
            return _Probe.GONE
        except OSError:
            pass
    return _Probe.ANSWERS


class Health:
    """What one connection to a cluster has learnt of its nodes."""

    def __init__(self, reachable: bool) -> None:
        """Behind a ray:// address, the nodes are not `reachable`."""
        self._reachable = reachable
        self._answered: set[str] = set()
        self._walled: set[str] = set()
        self._draining: set[str] = set()
        self._drains_due = 0.0
        self._asking: dict[str, Future[bool]] = {}
        self._threads = ThreadPoolExecutor(_PROBES_AT_ONCE, "rayopt-probe")

    def _is_silent(self, node: Node, patience: float) -> bool:
        if not self._reachable or node.id in self._walled:
            return False
        found = _probe(node, patience)
        if found is _Probe.ANSWERS:
            self._answered.add(node.id)
        elif found is _Probe.UNREACHABLE and node.id not in self._answered:
            self._walled.add(node.id)
            return False
        return found is not _Probe.ANSWERS

    def silent(self, nodes: Sequence[Node]) -> set[str]:
        """At a glance. If every node seems so, the fault is more likely this machine's."""
        self._asking = {}
        verdicts = self._threads.map(lambda node: self._is_silent(node, _GLANCE), nodes)
        found = {node.id for node, silent in zip(nodes, verdicts, strict=True) if silent}
        return found if len(found) < len(nodes) else set()

    def is_gone(self, node: Node) -> bool:
        """A second and longer look."""
        return self._is_silent(node, _FROZEN)

    def frozen(self, nodes: Collection[Node]) -> set[str]:
        """Call again and again during a long wait. It does not block."""
        ended = {node: self._asking.pop(node) for node, a in list(self._asking.items()) if a.done()}
        for node in nodes:
            if node.id not in self._asking and node.id not in ended:
                self._asking[node.id] = self._threads.submit(self._is_silent, node, _FROZEN)
        return {node for node, asked in ended.items() if asked.result()}

    def draining(self, afresh: bool = False) -> set[str]:
        if self._reachable and (afresh or time.monotonic() > self._drains_due):
            self._draining |= draining_nodes()
            self._drains_due = time.monotonic() + _DRAINS_INTERVAL
        return self._draining
