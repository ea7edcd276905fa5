"""A large merge stays among the actors. The driver only tells them who joins what.

The order is that of every sum (`rounds/tree.py`), so it does not matter which way a merge goes.
"""

import pickle
from collections.abc import Callable
from typing import Any

from rayopt.rounds import Partition
from rayopt.rounds.messages import Merge
from rayopt.rounds.tree import Plan
from rayopt.runtime.worker import Failure, attempt

# Up to this many bytes from an actor, the driver has merged sooner than Ray has made the calls.
LARGE = 1 << 20
# Call a step of one worker's `HeldMerge`. Returns Ray's reference to the result.
Caller = Callable[..., Any]


def is_large(merge: Merge) -> bool:
    """With its functions, which may hold as much as its items do."""
    buffers: list[pickle.PickleBuffer] = []
    size = len(pickle.dumps(merge, 5, buffer_callback=buffers.append))
    return size + sum(memoryview(own).nbytes for own in buffers) > LARGE


class HeldMerge:
    """One actor's part. An operand is the place of one of its own items, or another's pickle.

    Pickles, since an array that comes straight from the object store is read-only.
    """

    def __init__(self, merge: Merge) -> None:
        self._items, self._combine, self._conclude = merge
        self.conclusion: Any = None

    def _value(self, operand: int | bytes) -> Any:
        return self._items[operand] if isinstance(operand, int) else pickle.loads(operand)

    def _joined(self, operands: tuple[int | bytes, ...]) -> Any:
        values = list(map(self._value, operands))
        return values[0] if len(values) == 1 else self._combine(*values)

    def join(self, *operands: int | bytes) -> bytes:
        return pickle.dumps(self._joined(operands), 5)

    def conclude(self, *operands: int | bytes) -> bytes:
        return pickle.dumps(attempt(self._conclude, self._joined(operands)), 5)

    def receive(self, conclusion: bytes) -> Failure | None:
        self.conclusion = pickle.loads(conclusion)
        return self.conclusion if isinstance(self.conclusion, Failure) else None


def merge_among(partition: Partition, call: Caller) -> list[Any]:
    """Start every step. Returns each worker's last, which gives None or a `Failure`."""
    sources = partition.sources

    def started(plan: Plan, step: str) -> Any:
        leftmost = plan
        while not isinstance(leftmost, int):
            leftmost = leftmost[0]
        worker = sources[leftmost][0]
        operands = [
            sources[part][1]
            if isinstance(part, int) and sources[part][0] == worker
            else started(part, "join")
            for part in ([plan] if isinstance(plan, int) else plan)
        ]
        return call(worker, step, *operands)

    conclusion = started(partition.subtrees[1], "conclude")
    return [call(worker, "receive", conclusion) for worker in range(partition.workers)]
