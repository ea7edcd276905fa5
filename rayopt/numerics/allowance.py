"""How much memory an agent may use: as the user says, or its share of its node's."""

from rayopt.numerics.threads import available_memory

# Of a node's memory, for all its agents. The rest is for Python, Ray, reading and d×d matrices.
_AGENTS_SHARE = 0.5
_workers_on_node = 1


def share_node_among(workers: int) -> None:
    """Tell this process how many of the run's workers, itself included, are on its node."""
    global _workers_on_node
    _workers_on_node = workers


def default_allowance(agents: int) -> int:
    """Return the bytes for each of the `agents` that this process hosts."""
    return int(_AGENTS_SHARE * available_memory() / (_workers_on_node * agents))
