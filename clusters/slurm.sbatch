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

export RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token RAY_TMPDIR=/tmp
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

# A batch script runs on the allocation's first node, so the driver is on the head.
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head_ip=$(getent ahostsv4 "${nodes[0]}" | awk '!/^127\./ { print $1; exit }')
port=$((20000 + SLURM_JOB_ID % 10000))
address=$head_ip:$port

start() {
    srun --no-kill --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" \
        ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" "${@:2}" &
}

start "${nodes[0]}" --head --node-ip-address="$head_ip" --port="$port" --include-dashboard=false
for _ in $(seq 60); do
    (: >"/dev/tcp/$head_ip/$port") 2>/dev/null && break
    sleep 2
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
