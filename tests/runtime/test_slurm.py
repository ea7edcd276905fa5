"""clusters/slurm.sbatch, among stand-ins for every command that would reach Slurm or a network."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT, long

# Each records its call first. $NODE is the node that it runs on, and each node has its own /tmp.
STAND_INS = {
    "scontrol": 'tr , "\\n" <<<"$3"',
    "srun": """
        while [[ $1 == --* ]]; do [[ $1 == --nodelist=* ]] && export NODE=${1#*=}; shift; done
        RAY_TMPDIR=$HERE/$NODE-${RAY_TMPDIR##*/} exec "$@"
    """,
    "getent": 'known=${NODE}_finds_$2; [[ -n ${!known} ]] && echo "${!known}  STREAM $2"',
    "hostname": 'echo "$interfaces"',
    "ip": '[[ -n $route ]] && echo "$4 via 192.0.2.254 dev eth0 src $route uid 1000"',
    "ss": '[[ $2 == *":$taken" ]] && echo LISTEN',
    "ray": """
        if [[ $1 == health-check ]]; then
            for _ in {1..100}; do [[ -e $HERE/tried ]] || sleep 0.05; done
            [[ -z $broken ]]; exit
        fi
        echo "$NODE folder $(stat -c %a "$RAY_TMPDIR")" >>"$HERE/calls"
        touch "$HERE/tried"
    """,
    "python": """
        [[ $2 == *available_memory* ]] && echo $((16 << 30))
        [[ $2 != 'import grpc' || -n $grpc ]]
    """,
    "rayopt": 'echo "$RAY_TMPDIR $RAY_AUTH_TOKEN"',
}
HEAD = "192.0.2.1"  # an address kept for documentation; nothing connects to it

pytestmark = pytest.mark.skipif(not shutil.which("timeout"), reason="The script is for Linux.")


@pytest.fixture
def submit(tmp_path):
    """Run the script. Returns its process, and the calls of the stand-ins as "NODE COMMAND …"."""
    for name, body in STAND_INS.items():
        record = f'echo "$NODE {name}" "${{*//$\'\\n\'/ }}" >>"$HERE/calls"'
        (tmp_path / name).write_text(f"#!/bin/bash\n{record}\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def run(*words, **settings):
        (tmp_path / "calls").write_text("")
        environment = {
            "PATH": f"{tmp_path}:{os.defpath}",
            "HERE": str(tmp_path),
            "NODE": "a",
            "SLURM_JOB_ID": "31234",
            "SLURM_JOB_NODELIST": "a,b,c",
            "SLURM_CPUS_PER_TASK": "8",
            "a_finds_a": HEAD,
        }
        command = ["bash", ROOT / "clusters/slurm.sbatch", *(words or ["lstsq", "my data"])]
        done = subprocess.run(
            command, env=environment | settings, capture_output=True, text=True, timeout=60
        )
        return done, (tmp_path / "calls").read_text().splitlines()

    return run


def starts(calls):
    return {call[0]: call.split() for call in calls if call[1:].startswith(" ray start")}


def test_a_job_has_its_own_folder_token_and_ports(submit, tmp_path):
    done, calls = submit(taken="21234", grpc="yes")
    assert done.returncode == 0, done.stderr
    assert f"a rayopt lstsq my data --cluster {HEAD}:21235" in calls
    nodes = starts(calls)
    assert {"--head", "--port=21235", "--ray-client-server-port=0"} <= set(nodes["a"])
    for node in "abc":
        ports = {"--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"}
        assert ports | {"--num-cpus=8", f"--object-store-memory={4 << 30}"} <= set(nodes[node])
        assert node == "a" or f"--address={HEAD}:21235" in nodes[node]
        assert f"{node} folder 700" in calls
    assert not list(tmp_path.glob("*-ray-*"))
    folder, token = done.stdout.split()
    assert Path(folder).parent == Path("/tmp") and len(folder) <= 30 and len(token) == 64
    again, calls = submit()
    assert not {folder, token} & set(again.stdout.split())
    assert "--ray-client-server-port=0" not in starts(calls)["a"]


@pytest.mark.parametrize(
    "knowledge",
    [
        {"b_finds_a": HEAD},
        {"a_finds_b": "192.0.2.2", "route": HEAD},
        {"SLURM_JOB_NODELIST": "a", "interfaces": f"fe80::1 {HEAD} 192.0.2.9"},
        long({"RAYOPT_HEAD_IP": HEAD}),
    ],
)
def test_a_head_whose_name_is_loopback_gets_its_real_address(submit, knowledge):
    done, calls = submit(a_finds_a="127.0.1.1", **knowledge)
    assert done.returncode == 0, done.stderr
    assert f"--node-ip-address={HEAD}" in starts(calls)["a"]
    assert f"a rayopt lstsq my data --cluster {HEAD}:21234" in calls


@pytest.mark.parametrize("own", ["127.0.1.1", ""])
def test_without_an_address_nothing_starts(submit, own):
    done, calls = submit(a_finds_a=own, b_finds_a=own, a_finds_b="192.0.2.2")
    assert done.returncode == 1 and "RAYOPT_HEAD_IP" in done.stderr
    assert not [call for call in calls if call.split()[1] in ("ray", "rayopt")]


def test_a_head_that_fails_ends_the_job(submit):
    done, calls = submit(broken="yes")
    assert done.returncode == 1 and "head ended" in done.stderr
    assert starts(calls).keys() == {"a"} and not done.stdout


def test_a_requeued_job_resumes(submit, tmp_path):
    (tmp_path / "checkpoint.npz").touch()
    _, calls = submit("lstsq", "data", f"--out={tmp_path}", SLURM_RESTART_COUNT="1")
    assert f"a rayopt resume {tmp_path} --cluster {HEAD}:21234" in calls
