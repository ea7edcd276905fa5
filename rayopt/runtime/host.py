"""The Ray actor. It brings rayopt's code with it, so a node needs only the dependencies."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rayopt.runtime import line, post, wire

# Threads of their own, which answer while the actor's main one reads or serves its line.
CONCURRENCY_GROUPS = {"meter": 1, "merge": 1, "post": 1}


def host_class() -> type:
    """Return the actor's class.

    It is defined in a function, so that Ray sends the class itself rather than its name. Its
    methods import what they need, since rayopt is not there until `install` has run.
    """
    from ray import method

    # A method declares its group itself, since Ray Client refuses one that a call names.
    class Host:
        def __init__(self, install: Callable[[], None], sealing: bool) -> None:
            """With `sealing`, results go as parcels: the driver is behind a Ray Client server."""
            install()
            self.sealing = sealing
            self.end: wire.ActorEnd | None = None
            self.listener: line.Listener | None = None
            self.post: post.Post | None = None
            self.threads = 0

        def _for_driver(self, result: object) -> object:
            from rayopt.runtime.client import seal

            return seal(result) if self.sealing else result

        def ready(self, threads: int, actors_on_node: int = 1) -> str | None:
            """Import the runtime and fit BLAS to this actor's CPUs. Returns any import error."""
            import os

            try:
                import threadpoolctl

                import rayopt.runtime.worker  # noqa: F401
                from rayopt.numerics.allowance import share_node_among
            except ImportError as error:
                return str(error)
            share_node_among(actors_on_node)
            if self.threads != threads:
                threadpoolctl.threadpool_limits(threads)
                self.threads, os.environ["OMP_NUM_THREADS"] = threads, str(threads)
            return None

        def begin(
            self, job: object, number: object, direct: object, among_actors: object
        ) -> tuple[bytes, line.Endpoint | None]:
            """Start a worker. Returns its first report, and where a direct line can be opened.

            The last two say whether there may be lines from the driver, and between actors.
            """
            import contextlib

            import ray

            from rayopt.runtime.client import unseal
            from rayopt.runtime.line import Listener, allowed
            from rayopt.runtime.post import Post
            from rayopt.runtime.wire import ActorEnd
            from rayopt.runtime.worker import Worker

            self.clear()  # an earlier attempt's rows go before these are read
            assignment, host = unseal(job), ray.util.get_node_ip_address()
            worker = Worker(assignment)
            if assignment.live:
                lines = unseal(among_actors) and allowed()
                self.post = worker.team.post = Post(unseal(number), host if lines else None)
            self.end = ActorEnd(worker)
            report = self.end.answer(None)
            if unseal(direct) and allowed():
                with contextlib.suppress(OSError):
                    self.listener = Listener(host)
            return report, self.listener.endpoint if self.listener else None

        def advance(self, order: bytes) -> bytes:
            assert self.end is not None
            return self.end.answer(order)

        @method(concurrency_group="merge")
        def merging(self, step: str, *operands: object) -> object:
            from rayopt.runtime.client import unseal

            assert self.end is not None
            return self._for_driver(getattr(self.end.merge, step)(*map(unseal, operands)))

        @method(concurrency_group="post")
        def introduce(self, handles: object) -> None:
            from rayopt.runtime.client import unseal

            assert self.post is not None
            self.post.introduce(
                {
                    worker: lambda *letter, to=handle: to.deliver.remote(*letter).future()
                    for worker, handle in unseal(handles).items()
                }
            )

        @method(concurrency_group="post")
        def deliver(self, token: bytes, sender: int, letter: bytes) -> None:
            if post := self.post:
                post.deliver(token, sender, letter)

        @method(concurrency_group="meter")
        def read_so_far(self) -> object:
            from rayopt.runtime import meter

            return self._for_driver(meter.pooled(meter.tracks))

        def serve(self) -> None:
            assert self.end is not None and self.listener is not None
            self.listener.serve(self.end.answer)
            if self.post is not None:  # the driver has hung up, so nobody would stop the agents
                self.post.stop_user()

        def apply(self, function: object, item: object) -> object:
            from rayopt.runtime.client import unseal
            from rayopt.runtime.worker import attempt

            return self._for_driver(attempt(unseal(function), unseal(item)))

        def clear(self) -> None:
            import gc

            from rayopt.runtime import meter

            meter.tracks.clear()
            if self.listener is not None:
                self.listener.close()
            if self.post is not None:
                self.post.close()
            self.end = self.listener = self.post = None
            gc.collect(1)

    return Host
