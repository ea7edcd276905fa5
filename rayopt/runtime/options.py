"""Where a run happens. None of it changes the answer."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from urllib.parse import urlsplit

from rayopt.errors import InputError, require_count, require_positive
from rayopt.runtime.declarations import option
from rayopt.runtime.hooks import Progress

_SIZE = re.compile(r"(\d+\.?\d*(?:e\d+)?|\.\d+) *(?:([kmgt])(i?))?b?", re.IGNORECASE)


def bytes_in(size: object) -> int:
    """Return the bytes of a size such as "500MB" or "2GiB", or of a plain number of them."""
    count = math.nan
    if isinstance(size, Real) and not isinstance(size, bool):
        count = float(size)
    elif isinstance(size, str) and (found := _SIZE.fullmatch(size.strip())):
        number, prefix, binary = found.groups()
        power = " kmgt".index((prefix or " ").lower())
        count = float(number) * (1024 if binary else 1000) ** power
    if not 1 <= count < math.inf:
        raise InputError(
            f"memory must be a size such as 500MB or 2GiB, or a number of bytes, not {size!r}."
        )
    return round(count)


def host_and_port(address: str) -> tuple[str | None, int | None]:
    parts = urlsplit(address if "://" in address else f"//{address}")
    return parts.hostname, parts.port


def check_cluster(cluster: object) -> None:
    """Refuse what is neither a keyword nor an address."""
    if cluster in (None, "inline", "local", "auto"):
        return
    with contextlib.suppress(ValueError):
        if isinstance(cluster, str) and all(host_and_port(cluster)):
            return
    raise InputError(
        f'cluster must be "inline", "local", "auto", HOST:PORT or ray://HOST:PORT, not {cluster!r}.'
    )


@dataclass(frozen=True)
class ClusterOptions:
    PANEL = "Cluster"
    TABLE = "cluster"

    cluster: str | None = option(
        None,
        "inline, or a Ray address (default: RAY_ADDRESS, else a local Ray).",
        "ADDRESS",
        key="cluster.address",
    )
    actors: int | None = option(None, "How many actors to use.", "K")
    pins: Sequence[str | None] | None = None  # per agent: a node label KEY=VALUE, or a resource
    timeout: float | None = option(
        None, "Seconds after which a silent actor counts as hung (default: 1800).", "S"
    )
    wait: float | None = option(
        None, "Seconds to wait for all the CPUs wanted (default: 600, and only for the first).", "S"
    )
    direct_lines: bool = option(True, "Send every round through Ray, not over own connections.")
    keep_actors: bool = False  # on a user's own Ray too
    progress: Callable[[Progress], None] | None = None
    memory: int | str | None = option(
        None,
        "Each agent's allowance, such as 2GB. Rows past it go to temporary files (default: an "
        "even share of half its node's memory).",
        "SIZE",
        parse=str,
        toml=str | int | float | None,
    )

    def __post_init__(self) -> None:
        check_cluster(self.cluster)
        if self.actors is not None:
            require_count("actors", self.actors)
        if self.timeout is not None:
            require_positive("timeout", self.timeout)
        if self.wait is not None and self.wait != 0:
            require_positive("wait", self.wait)
        if self.memory is not None:
            bytes_in(self.memory)
        if self.inline and any(self.pins or []):
            raise InputError("Pinned agents need a cluster; an inline run has only this process.")

    @property
    def inline(self) -> bool:
        return self.cluster == "inline"

    @property
    def allowance(self) -> int | None:
        """`memory` in bytes."""
        return None if self.memory is None else bytes_in(self.memory)
