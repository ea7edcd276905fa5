"""The cores and memory that a process may use, read from folders laid out as Linux has them."""

import os
import resource
from types import SimpleNamespace

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rayopt.numerics import threads
from rayopt.numerics.threads import available_cores, available_memory

GB = 2**30
HOST = 64, 256 * GB
UNLIMITED = 9223372036854771712  # as version 1 writes it
VERSION_2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"


def version_1(top):
    return (
        "32 23 0:29 / /sys/fs/cgroup rw - tmpfs tmpfs rw,mode=755\n"
        f"33 32 0:30 {top} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
        f"35 32 0:32 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
        f"36 32 0:33 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
        "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
    )


def member_of(group):
    return f"4:memory:{group}\n3:cpuset:/\n1:cpu,cpuacct:{group}\n0::/\n"


MACHINES = {
    "no control groups": ("", "", {}, HOST),
    "a container": (
        VERSION_2,
        "0::/\n",
        {"memory.max": 8 * GB, "memory.high": "max", "cpu.max": "250000 100000"},
        (2, 8 * GB),
    ),
    "a container without limits": (
        VERSION_2,
        "0::/\n",
        {"memory.max": "max", "cpu.max": "max 100000"},
        HOST,
    ),
    "limits above the host's": (
        VERSION_2,
        "0::/\n",
        {"memory.max": 999 * GB, "cpu.max": "9900000 100000"},
        HOST,
    ),
    "a step of a job, beside another job": (
        VERSION_2,
        "0::/slurm/job_7/step_0\n",
        {
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/step_0/cpu.max": "800000 100000",
            "slurm/job_7/memory.max": 16 * GB,
            "slurm/job_7/memory.high": 12 * GB,
            "slurm/cpu.max": "200000 50000",
            "slurm/job_8/memory.max": GB,
        },
        (4, 12 * GB),
    ),
    "half a core": (VERSION_2, "0::/\n", {"cpu.max": "50000 100000"}, (1, HOST[1])),
    "version 1, with a limit on the parent": (
        version_1("/"),
        member_of("/pod/box"),
        {
            "memory/pod/box/memory.limit_in_bytes": UNLIMITED,
            "memory/pod/memory.limit_in_bytes": 4 * GB,
            "cpu,cpuacct/pod/box/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/pod/box/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/pod/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/pod/cpu.cfs_period_us": 100000,
        },
        (3, 4 * GB),
    ),
    "version 1, in a container that sees only its own groups": (
        version_1("/docker/abc"),
        member_of("/docker/abc/inner"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/memory.stat": f"cache 4096\nhierarchical_memory_limit {2 * GB}",
            "cpu,cpuacct/inner/cpu.cfs_quota_us": 500000,
            "cpu,cpuacct/inner/cpu.cfs_period_us": 100000,
        },
        (5, 2 * GB),
    ),
    "files that make no sense": (
        "nonsense\n" + VERSION_2,
        "nonsense\n0::/\n",
        {"memory.max": "", "cpu.max": "5 0"},
        HOST,
    ),
}


@pytest.fixture(autouse=True)
def large_host(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(HOST[0]), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=HOST[1]))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_limit_counts(machine, tmp_path):
    mounts, groups, limits, expected = MACHINES[machine]
    files = {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in limits.items()}
    if mounts:
        files |= {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_cores(tmp_path), available_memory(tmp_path)) == expected


def test_a_limit_on_addresses_counts(tmp_path, monkeypatch):
    limits = {resource.RLIMIT_AS: (3 * GB, resource.RLIM_INFINITY)}
    monkeypatch.setattr(resource, "getrlimit", limits.get)
    assert available_memory(tmp_path) == 3 * GB


@pytest.mark.parametrize(("before", "within"), [(4, 2), (1, 1)])
def test_blas_keeps_to_a_quota_and_to_a_lower_setting(monkeypatch, before, within):
    def counts():
        # The most, as a solver that another test has loaded may bring a BLAS without threads.
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    monkeypatch.setattr(threads, "_quota", lambda _: 2.5)
    threads._blas.cache_clear()
    with threadpool_limits(before):
        with threads.all_cores():
            assert counts() == within
        assert counts() == before
