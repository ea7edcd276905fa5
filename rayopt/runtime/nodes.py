"""The cluster's nodes, and which of them each actor goes to."""

import socket
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from rayopt.errors import ClusterError, listing


@dataclass(frozen=True)
class Node:
    id: str
    cpus: float
    offers: frozenset[str]  # its labels, as KEY=VALUE, and its resources' names
    address: tuple[str, int]

    def answers(self) -> bool:
        """Ray takes a quarter of a minute to call a silent node dead, so ask the node itself."""
        try:
            socket.create_connection(self.address, timeout=3).close()
        except OSError:
            return False
        return True


def live_nodes() -> list[Node]:
    import ray

    nodes = []
    for node in ray.nodes():
        if node["Alive"]:
            labels = [f"{key}={value}" for key, value in node.get("Labels", {}).items()]
            offers = frozenset([*labels, *node["Resources"]])
            address = node["NodeManagerAddress"], node["NodeManagerPort"]
            nodes.append(Node(node["NodeID"], node["Resources"].get("CPU", 0.0), offers, address))
    return sorted(nodes, key=lambda node: node.id)


def total_cpus(nodes: Sequence[Node]) -> int:
    if not any(node.cpus for node in nodes):
        raise ClusterError(
            "The cluster has too few resources: no node has a CPU. Add a worker node."
        )
    return max(1, int(sum(node.cpus for node in nodes)))


def candidates(nodes: Sequence[Node], pin: str | None) -> list[Node]:
    """The nodes that may host an actor. A node with no CPU, such as a head, only when pinned."""
    if pin is None:
        total_cpus(nodes)
        working = [node for node in nodes if node.cpus]
    elif not (working := [node for node in nodes if pin in node.offers]):
        builtin = ("node:", "ray.io/", "CPU", "memory", "object_store_memory")
        offered = sorted({o for node in nodes for o in node.offers if not o.startswith(builtin)})
        raise ClusterError(
            f'No live node has the label or resource "{pin}", to which an agent is pinned. The '
            f"cluster offers: {listing(offered) or 'none'}. Start that node, or correct the pin."
        )
    return working


def assign_nodes(
    nodes: Sequence[Node], pins: Sequence[str | None], taken: Sequence[str]
) -> list[str]:
    """A node for each pin: the one with the fewest actors per CPU, counting those `taken`."""
    load, chosen = Counter(taken), [""] * len(pins)
    for k in sorted(range(len(pins)), key=lambda k: pins[k] is None):
        options = candidates(nodes, pins[k])
        chosen[k] = min(options, key=lambda node: (load[node.id] + 1) / max(node.cpus, 0.5)).id
        load[chosen[k]] += 1
    return chosen
