#!/usr/bin/env bash
# A sweep, shared among the tasks of an array. Each requeues itself until its share is done.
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
# shellcheck disable=SC2153 # SLURM sets these
if ((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1 != SLURM_ARRAY_TASK_COUNT)); then
    echo "sweep.sbatch: give --array one range with no gaps. Finished runs are skipped in any case." >&2
    exit 2
fi
# shellcheck disable=SC2153
twoscale_until_done sweep "$@" --part "$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))/$SLURM_ARRAY_TASK_COUNT"
