"""What a round costs beside Ray's own calls, what checkpoints add, and how far agents scale."""

import json
import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import rayopt
from benchmarks.common import (
    RAYOPT,
    Row,
    as_frame,
    gaussian,
    installed,
    output_of,
    scratch,
    seconds,
    timed,
    watched,
)
from rayopt import baselines, costs, flows
from rayopt.runtime import session
from rayopt.runtime.hooks import hooked

_EULER = {"flow": flows.ProportionalIntegral(), "integrator": "euler", "step": 1e-3}


def quadratics(agents: int, size: int) -> list[costs.Cost]:
    random = np.random.default_rng(0)
    rows = random.standard_normal((agents, 2 * size, size)) / np.sqrt(2 * size)
    return [costs.Quadratic(A.T @ A, random.standard_normal(size)) for A in rows]


def bare_round(actors: int, rounds: int) -> float:
    """Empty calls to the very actors that the last run used."""
    import ray

    handles = [actor.handle for actor in session.connect(None).idle[-actors:]]
    began = time.perf_counter()
    for _ in range(rounds):
        ray.get([handle.__ray_ready__.remote() for handle in handles])
    return (time.perf_counter() - began) / rounds


def round_cost(agent_costs: list[costs.Cost], actors: int, rounds: int, **options) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = rayopt.solve(
            agent_costs, "ring", actors=actors, max_rounds=rounds, tol=1e-300, **options
        )
    return result.seconds["solve"] / result.rounds


def _against_bare(
    case: str, agent_costs: list, actors: int, rounds: int, **options
) -> Iterator[Row]:
    for direct, words in ((False, " behind a firewall"), (True, "")):
        pairs = [
            (
                round_cost(agent_costs, actors, rounds, direct_lines=direct, **options),
                bare_round(actors, 200),
            )
            for _ in range(3)
        ]
        ours, bare = (statistics.median(times) for times in zip(*pairs, strict=True))
        yield Row(
            case + words,
            seconds(ours),
            f"empty Ray calls {seconds(bare)}",
            bare / ours,
        )


def overhead() -> Iterator[Row]:
    few, many = quadratics(8, 10), quadratics(1000, 10)
    yield from _against_bare("Round, PI flow, 8 actors", few, 8, 600, **_EULER)
    yield from _against_bare("Round, consensus, 8 actors", few, 8, 600)
    yield from _against_bare("Round, consensus, 1,000 agents on 2 actors", many, 2, 600)


def _drivers_share(actors: int, direct: bool) -> float:
    """The driver's own processor time for a round, all its threads included."""
    marks: list[tuple[int, float]] = []

    def mark(progress) -> None:
        if progress.phase == "solving":
            marks.append((progress.rounds, time.process_time()))

    with hooked(each_round=mark):
        round_cost(quadratics(actors, 10), actors, 300, direct_lines=direct, **_EULER)
    return (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])


def driver_slope() -> Iterator[Row]:
    counts = [2, 4, 8, 16, 32]
    lines = []
    for direct in (True, False):
        shares = [_drivers_share(actors, direct) for actors in counts]
        slope = np.polyfit(counts, shares, 1)[0]
        lines.append((slope, f"{seconds(slope)} an actor ({', '.join(map(seconds, shares))})"))
    (ours, direct_text), (called, called_text) = lines
    case = "The driver's processor time in a round, 2 to 32 actors"
    yield Row(case, direct_text, f"through Ray calls {called_text}", called / ours)


_WIDE = """
import json, pickle, sys, rayopt
from rayopt.runtime import session
from rayopt.runtime.hooks import hooked
session.connect(None)
from rayopt.runtime import actors
sizes, encode, call = [], actors.encode_instruction, actors.with_own_code
def counted(message):
    sizes.append(len(message))
    return message
actors.encode_instruction = lambda instruction: counted(encode(instruction))
actors.with_own_code = lambda method, *job: counted(pickle.dumps(job)) and call(method, *job)
with hooked(on_report=counted):
    rayopt.fit(sys.argv[1], "y", agents=int(sys.argv[2]), actors=int(sys.argv[2]))
print(json.dumps(sum(sizes)))
"""


def large_merges() -> Iterator[Row]:
    with scratch() as folder:
        as_frame(*gaussian(8000, 3000)).to_parquet(path := folder / "wide.parquet")
        few, many = (watched([sys.executable, "-c", _WIDE, path, k]) for k in (2, 16))
    case = "3,000 columns on 16 actors: the driver's"
    ours, less = many[1]["driver"], few[1]["driver"]
    yield Row(f"{case} peak memory", f"{ours:.0f} MB", f"2 actors {less:.0f} MB", less / ours)
    ours, less = (json.loads(output) / 1e6 for output, _ in (many, few))
    yield Row(f"{case} traffic", f"{ours:.2g} MB", f"2 actors {less:.2g} MB", less / ours)


def checkpoints() -> Iterator[Row]:
    many = quadratics(1000, 10)
    with scratch() as folder:
        pairs = [
            (round_cost(many, 2, 4000, out=folder / str(k)), round_cost(many, 2, 4000))
            for k in range(5)
        ]
    kept, plain = (statistics.median(times) for times in zip(*pairs, strict=True))
    case = "Round with checkpoints, consensus, 1,000 agents"
    yield Row(case, seconds(kept), f"without {seconds(plain)}", plain / kept)


def disropt() -> Iterator[Row]:
    if not (installed("disropt") and installed("mpi4py")):
        return
    ours = round_cost(quadratics(8, 100), 8, 1000, method=baselines.GradientTracking(1e-3))
    rayopt.shutdown()
    launcher, peer = (
        Path(sys.executable).with_name("mpiexec"),
        Path(__file__).with_name("peer_disropt.py"),
    )
    command = [
        launcher,
        "-launcher",
        "fork",
        "-localhost",
        "127.0.0.1",
        "-n",
        8,
        sys.executable,
        peer,
    ]
    theirs = float(output_of(command).split()[-1])
    yield Row(
        "Round, gradient tracking, 100 unknowns, ring of 8",
        seconds(ours),
        f"DISROPT {seconds(theirs)}",
        theirs / ours,
    )


_WORKLOAD = """
costs = [{{ gaussian = {{ rows = 12, columns = 10 }}, repeat = {agents} }}]
network = "{graph}"
method = "{method}"
integrator = {integrator}
run = {{ max_rounds = {rounds} }}
"""


def _peaks(folder: Path, **settings) -> tuple[dict, dict[str, float]]:
    (folder / "workload.toml").write_text(_WORKLOAD.format(**settings))
    output, peaks = watched([*RAYOPT, "run", folder / "workload.toml", "--json", "--actors", 2])
    return json.loads(output), peaks


def scale() -> Iterator[Row]:
    with scratch() as folder:
        result, peaks = _peaks(
            folder, agents=10_000, graph="regular", method="consensus", integrator="{}", rounds=5000
        )
        ours = f"{peaks['all']:.0f} MB, {result['status']} in {result['rounds']} rounds"
        yield Row(
            "Memory of all processes, 10,000 agents",
            ours,
            "a limit of 2,000 MB",
            2000 / peaks["all"],
        )
        slow = {
            "agents": 8,
            "graph": "ring",
            "method": "pi",
            "integrator": '{ name = "euler", step = 1e-6 }',
        }
        (_, short), (result, long) = (
            _peaks(folder, rounds=rounds, **slow) for rounds in (10_000, 100_000)
        )
        case = f"Driver's memory after {result['rounds']:,} rounds"
        yield Row(
            case,
            f"{long['driver']:.0f} MB",
            f"after 10,000: {short['driver']:.0f} MB",
            short["driver"] / long["driver"],
        )


_BARE_START = """
from rayopt.runtime import session
session.connect(None)
import ray
Bare = ray.remote(num_cpus=0)(type("Bare", (), {"ping": lambda self: None}))
actors = [Bare.remote() for _ in range(2)]
ray.get([actor.ping.remote() for actor in actors])
"""


def start_up() -> Iterator[Row]:
    from sklearn.datasets import load_diabetes

    with scratch() as folder:
        load_diabetes(scaled=False, as_frame=True).frame.to_csv(folder / "small.csv", index=False)
        ours, _ = timed(
            lambda: output_of(
                [*RAYOPT, "lstsq", folder / "small.csv", "--target", "target", "--agents", 2]
            ),
            5,
        )
    bare, _ = timed(lambda: output_of([sys.executable, "-c", _BARE_START]), 5)
    yield Row(
        "Cold `rayopt lstsq --agents 2`, small file",
        seconds(ours),
        f"Ray and two bare actors {seconds(bare)}",
        bare / ours,
    )
    ours, _ = timed(lambda: output_of([*RAYOPT, "--help"]), 5)
    yield Row("`rayopt --help`", seconds(ours), "a limit of 0.5 s", 0.5 / ours)
