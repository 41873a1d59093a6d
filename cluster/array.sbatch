#!/usr/bin/env bash
# A study as a job array, with no scheduler between the nodes:
#   sbatch --array=1-50 cluster/array.sbatch STUDY.toml DIR 50
#   mfhsim merge DIR
# `merge` names the shards that are missing; submit just those, with the same last argument.
#SBATCH --job-name=mfhsim-shard
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
exec mfhsim run "$1" --out "$2" --shard "$SLURM_ARRAY_TASK_ID/$3" --workers "$SLURM_CPUS_PER_TASK"
