"""Checkpoints in a run folder: their stored form, older formats, and which run one belongs to."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import MISSING, fields, is_dataclass, replace

import numpy as np

from rayopt.methods.base import Outcome
from rayopt.methods.choice import method_of
from rayopt.methods.options import DEFAULT_TOL, SolverOptions
from rayopt.methods.routine import CHECKPOINT_FORMAT, SolverSnapshot
from rayopt.networks import Network
from rayopt.numerics.arrays import Csr
from rayopt.results.files import reading
from rayopt.results.folder import CHECKPOINT, RunFolder
from rayopt.runtime.driver import Checkpoint
from rayopt.runtime.journal import Journal
from rayopt.runtime.rounds import Partition, Snapshot
from rayopt.runtime.rounds.events import Event, HistoryRow, Traffic
from rayopt.runtime.rounds.state import Packed
from rayopt.triggers.rules import TRIGGERS

# The fields that a fingerprint spells out, in this order. Any that is added later counts only where
# it is not at its default, so that adding one leaves stored checkpoints valid.
_SPELT_OUT = {
    "SolverOptions": (
        "method integrator step trigger faults until tol max_rounds seed initial mask "
        "optimal_value standardize record_messages reference disturbance"
    ),
    "LinkFaults": "loss delay noise quantization",
}


class Checkpoints:
    """Keeps one run's checkpoints in its folder."""

    def __init__(self, folder: RunFolder, fingerprints: Sequence[str]) -> None:
        """Begin the run in the folder. `found` is the checkpoint to go on from, if there is one."""
        self.path = folder.path
        self._folder = folder
        self.found: Checkpoint | None = None
        self.outdated = False  # whether that checkpoint has an older format
        tree = folder.begin(*fingerprints)
        if tree is None:
            return
        with reading(folder.path / CHECKPOINT):
            journal = Journal(Outcome)
            if "seating" in tree:
                tree = _from_format_1(tree, journal.stored)
            journal.unpack(tree["journal"])
            workers = [_unpacked(worker) for worker in tree["workers"]]
            partition = Partition(**tree["partition"])
            self.found = Checkpoint(workers, partition, journal, tree["recoveries"])
            self.outdated = workers[0].format != CHECKPOINT_FORMAT

    def keep(self, checkpoint: Checkpoint) -> None:
        partition = checkpoint.partition
        tree = {
            "format": CHECKPOINT_FORMAT,
            "workers": [_packed(worker) for worker in checkpoint.workers],
            "partition": {"order": partition.order, "owner": partition.owner},
            "journal": checkpoint.journal.packed(),
            "recoveries": checkpoint.recoveries,
        }
        self._folder.keep(tree)


def _packed(snapshot: Snapshot) -> Packed:
    assert isinstance(snapshot, SolverSnapshot)
    outcomes = [vars(outcome) for outcome in snapshot.outcomes]
    return vars(snapshot) | {"traffic": vars(snapshot.traffic), "outcomes": outcomes}


def _unpacked(worker: Packed) -> SolverSnapshot:
    outcomes = [Outcome(**outcome) for outcome in worker["outcomes"]]
    values: Packed = worker | {"traffic": Traffic(**worker["traffic"]), "outcomes": outcomes}
    return SolverSnapshot(**values)


def _from_format_1(tree: Packed, kinds: dict[str, type[Event]]) -> Packed:
    """Convert a checkpoint of format 1. Its solvers' states are left for `Solver.adopt`."""
    journal = tree["journal"]
    notes = journal["notes"]
    events = {
        name: [_by_field(kind, item) for item in notes.get(name, [])]
        for name, kind in kinds.items()
    }
    return tree | {
        "workers": [worker | {"format": 1} for worker in tree["workers"]],
        "partition": tree["seating"],
        "journal": journal | {"events": events, "transcript": notes.get("transcript", [])},
    }


def _by_field(kind: type[Event], item: object) -> Packed:
    """Name the values of an event of format 1, which is a dict, a list or one bare value."""
    names = [field.name for field in fields(kind)]
    if isinstance(item, dict):
        return {name: item.get(name) for name in names} if kind is HistoryRow else item
    return dict(zip(names, item if isinstance(item, list) else [item], strict=False))


def _spelt(value: object) -> str:
    """Return a setting as text that is the same in every process and every release."""
    kind = type(value).__name__
    if not (is_dataclass(value) and kind in _SPELT_OUT):
        return re.sub(r" at 0x[0-9a-f]+", "", repr(value))  # a function's address differs each time
    names = _SPELT_OUT[kind].split()
    for field in fields(value):
        given = repr(getattr(value, field.name))
        if field.name not in names and (field.default is MISSING or given != repr(field.default)):
            names.append(field.name)
    arguments = ", ".join(f"{name}={_spelt(getattr(value, name))}" for name in names)
    return f"{kind.removeprefix('Solver')}({arguments})"


def settings_of(options: SolverOptions, network: Network | None) -> list[str]:
    """Spell out the settings that a resumed run must keep: all but its limit on rounds.

    A trigger may be given by its name or as an object, so they may have two spellings.
    """
    method = method_of(options, network is not None)
    tol = DEFAULT_TOL if options.tol is None else options.tol
    fixed = replace(options, method=method, tol=tol, max_rounds=None, gains=None)
    triggers = [options.trigger]
    for name, kind in TRIGGERS.items():
        if options.trigger == name:
            triggers.append(kind())
        elif type(options.trigger) is kind and options.trigger == kind():
            triggers.append(name)
    period = network and network.period
    return [f"({_spelt(replace(fixed, trigger=trigger))}, {period!r})" for trigger in triggers]


def fingerprint(method: str, agents: int, settings: str, graphs: Sequence[Csr]) -> str:
    """Return the digest by which a checkpoint is known to belong to a run."""
    digest = hashlib.sha256(f"{method} {agents} {settings}".encode())
    for graph in graphs:
        digest.update(np.concatenate([graph.indptr, graph.indices, graph.data]).tobytes())
    return digest.hexdigest()
