#!/usr/bin/env bash
# Runs a study through a real one-node SLURM, in namespaces of its own so that nothing reaches a network
# and no process outlives it. Needs root, iproute2, and Debian's slurmctld, slurmd and slurm-client.
set -euo pipefail
[[ ${1:-} == inside ]] || exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" inside
source "$(dirname "$0")/test_common.sh"

# SLURM's name look-up needs one address that is not loopback.
ip link add near type veth peer name far
ip address add 10.99.0.1/24 dev near
ip link set near up
ip link set far up
hostname localhost

export SLURM_CONF=$scratch/slurm.conf
mkdir state spool
cat > "$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
END
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D >slurmd.log 2>&1 &
wait_for '[[ $(sinfo -h -o %t) == idle ]]'

# The shipped files, cut down to this node.
sed -e 's/^max_jobs = 20/max_jobs = 2/; s/^cores = 8/cores = 1/; s/8GB/2GB/; s/^# interface = "ib0"/interface = "near"/' \
    "$here/slurm.toml" > slurm.toml
driver=$(sbatch --parsable "$here/driver.sbatch" study.toml queued slurm.toml)
wait_for '(($(ls queued/chunks/*/*.parquet | wc -l) >= 6))'
victim=$(squeue -h -n mfhsim -t running -o %i | sed -n 1p)
scancel --signal=KILL --full "$victim"
[[ ! -e queued/summary.csv ]]
wait_for "[[ -z \$(squeue -h -j $driver) ]]"
same_as_local queued "sbatch workers, with job $victim cancelled midway"
wait_for '[[ -z $(squeue -h) ]]'

sbatch --wait --array=1,3 "$here/array.sbatch" study.toml array 3 >/dev/null
if mfhsim merge array 2>merge.log; then exit 1; fi
grep -q 'shards: 2/3' merge.log
sbatch --wait --array=2 "$here/array.sbatch" study.toml array 3 >/dev/null
mfhsim merge array --no-report >merge.log 2>&1
same_as_local array "a job array, merged after its missing shard was named and run"
