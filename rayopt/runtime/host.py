"""The Ray actor. It brings rayopt's code with it, so a node needs only the dependencies."""

from __future__ import annotations

import marshal
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).resolve().parent.parent


@cache
def package_code() -> dict[str, bytes]:
    """Every module, compiled, by its path from the package's parent. All nodes have one Python."""
    return {
        file.relative_to(PACKAGE.parent).as_posix(): marshal.dumps(
            SourceFileLoader(file.stem, str(file)).get_code(file.stem)
        )
        for file in PACKAGE.rglob("*.py")
    }


def host_class() -> type:
    """Defined in a function, so that Ray sends the class itself rather than its name."""

    class Host:
        def __init__(self, parent: str, sources: dict[str, bytes] | None) -> None:
            import importlib.abc
            import importlib.machinery
            import importlib.util
            import marshal
            import sys

            class Finder(importlib.abc.SourceLoader):
                """Finds rayopt where the driver has it, or else in the code that was sent."""

                def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
                    if name.partition(".")[0] != "rayopt":
                        return None
                    if sources is None:
                        return importlib.machinery.PathFinder.find_spec(name, path or [parent])
                    if self.get_filename(name) in sources:
                        return importlib.util.spec_from_loader(name, self)
                    return None

                def get_filename(self, name: str) -> str:
                    package = name.replace(".", "/") + "/__init__.py"
                    return package if package in (sources or {}) else name.replace(".", "/") + ".py"

                def get_data(self, path: str) -> bytes:
                    return (sources or {})[path]

                def get_code(self, name: str) -> Any:
                    return marshal.loads(self.get_data(self.get_filename(name)))

                def get_source(self, name: str) -> None:
                    return None

            sys.meta_path.insert(0, Finder())
            self.answer: Any = None
            self.listener: Any = None
            self.threads = 0

        def ready(self, threads: int) -> str | None:
            """Load the solvers and fit BLAS to this actor's CPUs. Returns what is missing."""
            import os

            try:
                import threadpoolctl

                import rayopt.runtime.worker  # noqa: F401
            except ImportError as error:
                return str(error)
            if self.threads != threads:
                threadpoolctl.threadpool_limits(threads)
                self.threads, os.environ["OMP_NUM_THREADS"] = threads, str(threads)
            return None

        def begin(self, job: Any, direct: bool) -> tuple[bytes, Any]:
            """Returns the first report, and where a direct line can be opened."""
            import contextlib

            import ray

            from rayopt.runtime.line import Listener
            from rayopt.runtime.wire import answerer
            from rayopt.runtime.worker import Worker

            self.clear()  # an earlier attempt's rows go before these are read
            self.answer = answerer(Worker(job))
            report = self.answer(None)
            with contextlib.suppress(OSError):
                self.listener = Listener(ray.util.get_node_ip_address()) if direct else None
            return report, self.listener and self.listener.endpoint

        def advance(self, order: bytes) -> bytes:
            return self.answer(order)

        def read_so_far(self) -> Any:
            from rayopt import meter

            return meter.pooled(meter.tracks)

        def serve(self) -> None:
            self.listener.serve(self.answer)

        def apply(self, function: Any, item: Any) -> Any:
            from rayopt.runtime.worker import attempt

            return attempt(function, item)

        def clear(self) -> None:
            import gc

            from rayopt import meter

            meter.tracks.clear()
            if self.listener is not None:
                self.listener.close()
            self.answer = self.listener = None
            gc.collect(1)

    return Host
