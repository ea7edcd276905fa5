#!/bin/bash
# One rayopt command on a Ray cluster that lasts as long as the allocation:
#
#     sbatch clusters/slurm.sbatch lstsq /shared/shards --target y --out /shared/runs/fit
#     sbatch clusters/slurm.sbatch resume /shared/runs/fit
#
# Submit it from an environment in which `rayopt` works, on a file system that all nodes share.
#SBATCH --job-name=rayopt
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --time=02:00:00
# A lost worker node does not end the job, and a job that loses its first node starts again.
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --open-mode=append
# Two minutes before the limit, SIGTERM goes to this script alone. It has become rayopt by then,
# which saves a checkpoint.
#SBATCH --signal=B:TERM@120
set -euo pipefail

# A requeued job goes on from its checkpoint, if it has left one.
out= before=
for word in "$@"; do
    [[ $before == --out ]] && out=$word
    [[ $word == --out=* ]] && out=${word#--out=}
    before=$word
done
if ((${SLURM_RESTART_COUNT:-0} > 0)) && [[ $1 != bench && -n $out && -e $out/checkpoint.npz ]]; then
    set -- resume "$out"
fi

stop() {
    echo "slurm.sbatch: $*" >&2
    exit 1
}

random() { od -An -N"$1" -tx1 /dev/urandom | tr -d ' \n'; }

# Other jobs and other users may run Ray on the same nodes, so the token, the folder and the ports
# are this job's own. The folder's path is short, as Ray's sockets need.
RAY_AUTH_TOKEN=$(random 32)
RAY_TMPDIR=/tmp/ray-$SLURM_JOB_ID-$(random 4)
export RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token RAY_AUTH_TOKEN RAY_TMPDIR

# A batch script runs on the allocation's first node, so the driver is on the head.
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
((${#nodes[@]})) || stop "scontrol names no node in $SLURM_JOB_NODELIST."

# Pass on the first IPv4 address in the input that is not a loopback one, or fail.
first_real() { tr -s ' \t' '\n' | awk '/^[0-9.]+$/ && !/^127\./ && !found++; END { exit !found }'; }

# On Debian and Ubuntu a node's own name resolves to 127.0.1.1, which no other node can reach.
head_address() {
    local name=${nodes[0]} other=${nodes[1]:-} theirs
    first_real < <(getent ahostsv4 "$name") && return
    if [[ -z $other ]]; then
        first_real < <(hostname -I)
        return
    fi
    first_real < <(srun --nodes=1 --ntasks=1 --nodelist="$other" getent ahostsv4 "$name") && return
    theirs=$(first_real < <(getent ahostsv4 "$other")) || return
    first_real < <(ip -4 route get "$theirs" | grep -o 'src [0-9.]*')
}

head_ip=${RAYOPT_HEAD_IP:-$(head_address)} || stop "No address but loopback was found for the head," \
    "${nodes[0]}. Have its name resolve to its real address, or set RAYOPT_HEAD_IP to that."

port=$((20000 + SLURM_JOB_ID % 10000))
while [[ -n $(ss -Hltn "sport = :$port" 2>/dev/null) ]]; do
    port=$((port + 1))
done
address=$head_ip:$port

# What each node runs. Ray would size its object store from the host's memory, not from the job's.
on_node() {
    set -eu
    mkdir -m 700 "$RAY_TMPDIR"
    trap 'rm -rf "$RAY_TMPDIR"' EXIT
    local memory
    memory=$(python -c 'from rayopt.numerics.threads import available_memory as m; print(m())')
    # A quarter, up to 8 GB: Ray refuses a larger store than /dev/shm only from 10 GB.
    local store=$((memory / 4 < 8 << 30 ? memory / 4 : 8 << 30))
    # A port of 0 is any free one. Ray's defaults are fixed, and the same for every user.
    ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --object-store-memory="$store" \
        --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@"
}

start() {
    srun --no-kill --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" \
        --export=ALL bash -c "$(declare -f on_node); on_node \"\$@\"" node "${@:2}" &
}

# Where gRPC is installed, Ray serves ray:// on port 10001 unless told not to. Elsewhere it refuses
# the flag.
head=(--head --node-ip-address="$head_ip" --port="$port" --include-dashboard=false)
python -c 'import grpc' 2>/dev/null && head+=(--ray-client-server-port=0)
start "${nodes[0]}" "${head[@]}"
step=$!
deadline=$((SECONDS + 180))
until timeout 30 ray health-check --address="$address" &>/dev/null; do
    kill -0 "$step" 2>/dev/null || stop "Ray's head ended as it started. Its own words are above."
    ((SECONDS < deadline)) || stop "Ray's head does not answer at $address."
    sleep 1
done
for node in "${nodes[@]:1}"; do
    start "$node" --address="$address"
done

python - "$address" "${#nodes[@]}" <<'PYTHON'
import sys
import time

import ray

ray.init(address=sys.argv[1])
for _ in range(120):
    if sum(node["Alive"] for node in ray.nodes()) == int(sys.argv[2]):
        sys.exit()
    time.sleep(1)
print("Not every node joined within two minutes. The run goes on without them.", file=sys.stderr)
PYTHON

# Slurm ends the Ray steps when the job ends.
exec rayopt "$@" --cluster "$address"
