#!/usr/bin/env bash
# A sweep, shared among the tasks of an array 0-N. Each requeues itself until its share is done.
#   slurm/submit --array=0-15 slurm/sweep.sbatch run/examples/sweep.toml --out runs/sweep
#SBATCH --job-name=twoscale-sweep
#SBATCH --array=0-7
#SBATCH --ntasks=1
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# shellcheck source=slurm/site.sh
source "${TWOSCALE_ROOT:=$SLURM_SUBMIT_DIR}/slurm/site.sh"
# Not the count of tasks: `--array=3,7` then repeats two shares of `--array=0-7`.
twoscale_until_done sweep "$@" --part "$SLURM_ARRAY_TASK_ID/$((SLURM_ARRAY_TASK_MAX + 1))"
