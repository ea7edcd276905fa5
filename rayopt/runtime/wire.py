"""Instructions and reports as bytes, which Ray passes on several times faster than objects.

They go as plain tuples: looking up a named tuple's class would cost more than the rest together.
"""

import pickle
from collections.abc import Callable

from rayopt.rounds import Reply, Request
from rayopt.runtime.worker import Instruction, Report, Worker


def encode_instruction(instruction: Instruction) -> bytes:
    return pickle.dumps((instruction.reply and tuple(instruction.reply), *instruction[1:]), 5)


def answerer(worker: Worker) -> Callable[[bytes | None], bytes]:
    """The actor's end: from an encoded instruction, or None to begin, to an encoded report."""

    def answer(instruction: bytes | None) -> bytes:
        reply, snapshot, stop = (
            (None, False, False) if instruction is None else pickle.loads(instruction)
        )
        need, *rest = worker.advance(Instruction(reply and Reply._make(reply), snapshot, stop))
        return pickle.dumps((tuple(need) if isinstance(need, Request) else need, *rest), 5)

    return answer


def decode_report(data: bytes) -> Report:
    need, *rest = pickle.loads(data)
    return Report(Request._make(need) if type(need) is tuple else need, *rest)
