"""The connection to Ray: the user's own, one at an address, or a local one that we start."""

import atexit
import contextlib
import logging
import os
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property
from subprocess import Popen
from typing import TYPE_CHECKING, Any

import psutil

from rayopt.errors import AttachError, ClusterError
from rayopt.numerics.threads import available_cores
from rayopt.runtime import client, janitor, loopback
from rayopt.runtime.internals import mute, server_address
from rayopt.runtime.nodes import Health
from rayopt.runtime.options import check_cluster, host_and_port

if TYPE_CHECKING:
    from ray import ObjectRef
    from ray.actor import ActorClass, ActorHandle

_ATTACH_SECONDS = 22  # after which an address counts as unanswered; Ray would retry for minutes
_IDLE_SECONDS = 10.0  # enough for the next fit of a search, and little beside a node's idle timeout
_VITAL = "gcs_server", "raylet"  # the processes without which a local Ray is dead
_SETTINGS: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}


@dataclass(frozen=True, eq=False)
class Actor:
    handle: "ActorHandle"
    node: str


@dataclass
class Session:
    """One connection to Ray, and what its runs share."""

    identity: tuple[str, str]  # the ids of this process's node and job
    address: str | None = None  # where we attached, if we did
    folder: str | None = None  # the files of a Ray that we started
    janitor: Popen[bytes] | None = None
    idle: list[Actor] = field(default_factory=list)  # actors between runs
    vital: Sequence[psutil.Process] = ()  # of a Ray that we started
    code: "ObjectRef | None" = None  # rayopt's, in the object store
    host: "ActorClass | None" = None  # the actors' class, as this connection knows it
    connection: object = field(default_factory=client.connection)  # Ray Client's, or None
    _retiring: threading.Timer | None = None

    @property
    def ours(self) -> bool:
        """Whether rayopt started this Ray."""
        return self.folder is not None

    @property
    def behind_client(self) -> bool:
        return self.connection is not None

    @property
    def current(self) -> bool:
        """Whether this is still the process's connection. Ray Client's may share one identity."""
        if self.connection is not client.connection():
            return False
        return self.behind_client or (running() and self.identity == _identity())

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        """Call Ray within this, so that a broken connection raises `ClusterError`."""
        return client.guarded() if self.behind_client else contextlib.nullcontext()

    @cached_property
    def health(self) -> Health:
        return Health(reachable=not (self.ours or self.behind_client))

    @property
    def alive(self) -> bool:
        """Whether Ray's processes still run. Asking Ray would take a minute if its head is dead."""
        return self.current if self.behind_client else all(map(_is_alive, self.vital))

    def require_alive(self) -> None:
        if self.alive:
            return
        if self.behind_client:
            raise client.lost()
        raise ClusterError(
            "The local Ray that rayopt started has died: something killed it, or the machine "
            "ran out of memory. Run the program again, or without Ray (--cluster inline)."
        )

    def keep(self, actor: Actor) -> None:
        """Keep an actor for the next run; on a shared cluster briefly, so nodes can scale down."""
        with lock:
            self.idle.append(actor)
            if self._retiring is not None:
                self._retiring.cancel()
            if not self.ours:
                self._retiring = threading.Timer(_IDLE_SECONDS, self.retire)
                self._retiring.daemon = True
                self._retiring.start()

    def retire(self) -> None:
        """End the idle actors."""
        # A server ends the actors of a client that it has lost.
        with lock, contextlib.suppress(ClusterError), self.guarded():
            idle, self.idle = self.idle, []
            if self.current:
                for actor in idle:
                    sys.modules["ray"].kill(actor.handle)


def _name(process: psutil.Process) -> str:
    with contextlib.suppress(psutil.Error):
        return process.name()
    return ""


def _is_alive(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


lock = threading.RLock()
_session: Session | None = None


def running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def implied() -> bool:
    """Whether the user has a Ray in mind without naming it."""
    return running() or bool(os.environ.get("RAY_ADDRESS"))


def _identity() -> tuple[str, str]:
    import ray

    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def connect(cluster: str | None) -> Session:
    """Return the connection to Ray, attaching to `cluster` or starting a local one if need be."""
    global _session
    with lock:
        if running():
            if _session is None or not _session.current:
                _session = Session(_identity())
            _session.require_alive()
            with _session.guarded():
                _require_same(cluster, _session)
            return _session
        shutdown()  # the user may have stopped a Ray of ours, and left its files
        address = cluster or os.environ.get("RAY_ADDRESS") or "local"
        check_cluster(address)
        if address == "local":
            folder = _start_local()
            vital = [
                process for process in janitor.processes_in(folder) if _name(process) in _VITAL
            ]
            _session = Session(_identity(), None, folder, janitor.hire(folder), vital=vital)
        else:
            _attach(address)
            _session = Session(_identity(), address=address)
        mute(True)
        # Handlers run last in, first out, so this comes before Ray's own.
        atexit.unregister(shutdown)
        atexit.register(shutdown)
        return _session


def _addresses(host: str | None) -> set[str]:
    try:
        return {str(found[4][0]) for found in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return set()


def _same_head(address: str, other: str) -> bool:
    """Whether two addresses are one head's. Ray replaces "localhost" by another of its names."""
    (host, port), (other_host, other_port) = host_and_port(address), host_and_port(other)
    if port != other_port:
        return False
    if host == other_host:
        return True
    mine, theirs = _addresses(host), _addresses(other_host)
    here = {entry.address for entries in psutil.net_if_addrs().values() for entry in entries}
    return bool(mine & theirs or (mine & here and theirs & here))


def _require_same(cluster: str | None, session: Session) -> None:
    import ray

    if cluster in (None, "auto", session.address) or (cluster == "local" and not session.address):
        return
    current = str(ray.get_runtime_context().gcs_address)
    names = [current]
    if server := server_address(session.connection):
        current = client.SCHEME + server
        names.append(current)
    if cluster == "local" or not any(_same_head(str(cluster), name) for name in names):
        raise ClusterError(
            f"This process is already connected to Ray at {current}, so it cannot use {cluster}. "
            "Call rayopt.shutdown() first, or ray.shutdown() if you started that Ray."
        )


def _on_lasting_thread(action: Callable[[], object], timeout: float | None) -> None:
    """Run `action` on a thread that never ends, and wait for it.

    Ray's processes die with the thread that started them. Off the main thread, `ray.init` also
    leaves the user's SIGTERM handler alone.
    """
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(action())
        except BaseException as error:
            outcome.set_exception(error)
        else:
            threading.Event().wait()

    main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGTERM)
    threading.Thread(target=run, name="rayopt-ray", daemon=True).start()
    try:
        outcome.result(timeout)
    finally:
        if main and handler is not None:  # Ray's native code sets one that prints a stack trace
            signal.signal(signal.SIGTERM, handler)


def short_parent() -> str:
    """Return a temporary directory whose path is short: Ray's sockets have only 107 bytes."""
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    fits = len(os.fsencode(parent)) <= 20 and os.path.isdir(parent)
    return parent if fits or not os.path.isdir("/tmp") else "/tmp"


def _start_local() -> str:
    folder = tempfile.mkdtemp(prefix="rayopt", dir=short_parent())
    try:
        with loopback.loopback_head():
            import ray

            settings: dict[str, Any] = _SETTINGS | {"include_dashboard": False, "_temp_dir": folder}
            # Ray heeds a container's quota, but neither a Slurm job's nor `taskset`.
            settings["num_cpus"] = available_cores()
            _on_lasting_thread(lambda: ray.init(address="local", **settings), None)
    except BaseException as error:
        janitor.clean_up(janitor.processes_in(folder), folder)
        if isinstance(error, ClusterError) or not isinstance(error, Exception):
            raise
        raise ClusterError(
            f"A local Ray could not be started: {error}. The inline mode (--cluster inline) "
            "needs none."
        ) from error
    return folder


def _attach(address: str) -> None:
    host, port = host_and_port(address)
    if address != "auto":
        try:
            socket.create_connection((host, port or 0), timeout=5).close()
        except OSError as error:
            raise AttachError(
                f"No Ray cluster answers at {address}: {error.strerror or error}. Check the "
                "address (--cluster or RAY_ADDRESS), and that the head node is up."
            ) from None
    loopback.configure(loopback=host in ("localhost", "::1") or str(host).startswith("127."))
    import ray

    try:
        _on_lasting_thread(lambda: ray.init(address=address, **_SETTINGS), _ATTACH_SECONDS)
    except Exception as error:
        advice = _attach_advice(error, address)
        raise AttachError(f"Cannot attach to Ray at {address}. {advice}") from None


def _attach_advice(error: Exception, address: str) -> str:
    text = " ".join(str(error).split())
    if "ray[client]" in text:
        return 'A ray:// address needs Ray Client: pip install "ray[client]".'
    if "token" in text.lower() or "Authentication" in type(error).__name__:
        return (
            "The authentication token is missing or wrong. Copy ~/.ray/auth_token from the head "
            "node, or set RAY_AUTH_TOKEN."
        )
    if "version" in text.lower():
        return f"{text} Install the same Ray and Python versions here as on the cluster."
    if address.startswith(client.SCHEME):
        return (
            f"{text or 'It did not answer in time.'} Check that this is the Ray Client server's "
            "port, 10001 by default, and that the token is the cluster's."
        )
    return (
        f"{text or 'It did not answer in time.'} Check that this is the head node's port, that "
        "the token is the cluster's, and that this machine is one of its nodes."
    )


def shutdown() -> None:
    """End rayopt's idle actors, and a Ray that rayopt started. A user's own Ray keeps running."""
    global _session
    with lock:
        session, _session = _session, None
        if session is None:
            return
        family = janitor.processes_in(session.folder) if session.folder else set()
        if session.current and session.alive:
            import ray

            if not session.ours:
                session.retire()
            if session.ours or session.address:
                ray.shutdown()
        elif session.behind_client and session.address and not running():
            sys.modules["ray"].shutdown()  # or what is left of a lost connection bars a new one
        mute(False)
        if session.folder:
            janitor.clean_up(family, session.folder)
        if session.janitor:
            session.janitor.communicate()


def abandon() -> None:
    """Shut down in a process that is about to end: a Ray of ours is killed, not asked to close."""
    with lock:
        if _session is None or _session.folder is None:
            return shutdown()
        janitor.clean_up(janitor.processes_in(_session.folder), _session.folder)
