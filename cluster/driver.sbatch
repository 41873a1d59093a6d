#!/usr/bin/env bash
# The driver as a job of its own, so that a dropped login does not stop the study:
#   sbatch cluster/driver.sbatch STUDY.toml DIR cluster/slurm.toml
# If it is pre-empted or runs out of time, submit it again: it resumes.
#SBATCH --job-name=mfhsim-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=2-00:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@120
exec mfhsim run "$1" --out "$2" --cluster "$3"
