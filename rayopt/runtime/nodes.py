"""The cluster's nodes, and which of them each actor goes to."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rayopt.errors import ClusterError, listing


@dataclass(frozen=True)
class Node:
    id: str
    cpus: float
    offers: frozenset[str]  # its labels, as KEY=VALUE, and its resources' names
    address: tuple[str, int]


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
    return int(sum(node.cpus for node in nodes))


def candidates(nodes: Sequence[Node], pin: str | None) -> list[Node]:
    """The nodes that may host an actor. A node with no CPU, such as a head, only when pinned."""
    if pin is None:
        return [node for node in nodes if node.cpus]
    if not (offering := [node for node in nodes if pin in node.offers]):
        builtin = ("node:", "ray.io/", "CPU", "memory", "object_store_memory", "bundle_")
        offered = sorted({o for node in nodes for o in node.offers if not o.startswith(builtin)})
        raise ClusterError(
            f'No live node has the label or resource "{pin}", to which an agent is pinned. The '
            f"cluster offers: {listing(offered) or 'none'}. Start that node, or correct the pin."
        )
    return offering


def assign_nodes(
    options: Sequence[Sequence[Node]], cpus: Mapping[str, float], taken: Sequence[str]
) -> list[str]:
    """From each actor's options, the node with the fewest actors for each of our `cpus` there."""
    load, chosen = Counter(taken), [""] * len(options)
    for k in sorted(range(len(options)), key=lambda k: len(options[k])):
        ours = [node.id for node in options[k] if cpus.get(node.id)]
        ids = ours or [node.id for node in options[k]]
        chosen[k] = min(ids, key=lambda node: (load[node] + 1) / (cpus.get(node) or 1))
        load[chosen[k]] += 1
    return chosen
