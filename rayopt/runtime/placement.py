"""Where one run's actors may go, and on how many CPUs."""

import time
from collections import Counter
from collections.abc import Callable, Sequence

from rayopt.errors import ClusterError
from rayopt.runtime.nodes import Node, assign_nodes, candidates, live_nodes, total_cpus
from rayopt.runtime.reservation import Reservation
from rayopt.runtime.session import Session

Pins = Sequence[str | None]


class Placement:
    """On a Ray that rayopt started, every CPU is ours. On any other, those that are reserved."""

    def __init__(self, session: Session, wait: float | None) -> None:
        self.session = session
        self.health = session.health
        self.reservation = None if session.ours else Reservation(wait)
        self.nodes: list[Node] = []  # those that can be used
        self._look_due = 0.0
        self._lost: set[str] = set()
        self._shunned: set[str] = set()

    @property
    def cpus(self) -> dict[str, float]:
        """Ours, by node."""
        if self.reservation is None:
            return {node.id: node.cpus for node in self.nodes}
        return dict(self.reservation.cpus)

    def lose(self, nodes: set[str]) -> None:
        self._lost |= nodes

    def survey(self, pins: Pins) -> None:
        """A node that is leaving, or slow to answer, stays in use only if a pin has no other."""
        self.session.require_alive()
        live = [node for node in live_nodes() if node.id not in self._lost]
        silent = self.health.silent(live)
        for node in live:
            if node.id in silent and node.offers & set(pins) and self.health.is_gone(node):
                self._lost.add(node.id)
        live = [node for node in live if node.id not in self._lost]
        doubtful = silent | self.health.draining(afresh=True)
        sound = [node for node in live if node.id not in doubtful]
        needed = {
            node.id
            for pin in set(filter(None, pins))
            if not any(pin in node.offers for node in sound)
            for node in candidates(live, pin)
        }
        self.nodes = [node for node in live if node.id not in doubtful - needed]
        self._shunned = self._lost | doubtful

    def reserve(self, pins: Pins, waiting: Callable[[], None]) -> None:
        """One CPU for each of these, as far as they can be had."""
        self.survey(pins)
        if self.reservation is None:
            return
        sound = [node for node in self.nodes if node.id not in self._shunned]
        wanted = Counter(pins)
        for pin in filter(None, set(pins)):
            if not any(pin in node.offers for node in sound):
                del wanted[pin]  # such a node would grant nothing
        self.reservation.acquire(wanted, self.nodes, self._shunned, waiting)
        if not {node.id for node in self.nodes}.issuperset(self.cpus):
            self.survey(pins)  # a node has joined

    def assign(self, pins: Pins, taken: Sequence[str]) -> list[str]:
        options = {pin: candidates(self.nodes, pin) for pin in set(pins)}
        if not all(options.values()):
            raise ClusterError("Every node that has a CPU is leaving. Add a worker node.")
        return assign_nodes([options[pin] for pin in pins], self.cpus, taken)

    def draining(self) -> set[str]:
        """Cheap enough to ask in every round."""
        if self.session.ours and time.monotonic() > self._look_due:
            self._look_due = time.monotonic() + 1
            self.session.require_alive()
        return self.health.draining()

    def can_leave(self, pin: str | None) -> bool:
        """Whether an actor on a draining node has somewhere else to go."""
        staying = [node for node in live_nodes() if node.id not in self.health.draining()]
        return any(pin in node.offers for node in staying) if pin else total_cpus(staying) > 0

    def release(self) -> None:
        if self.reservation is not None:
            self.reservation.release()
