#!/usr/bin/env bash
# One long run. Five minutes before each time limit it checkpoints and requeues itself, until it is done.
#   slurm/submit --ntasks=64 slurm/production.sbatch spots --set domain.L=10 --out runs/large
#SBATCH --job-name=twoscale-production
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# shellcheck source=slurm/site.sh
source "${TWOSCALE_ROOT:=$SLURM_SUBMIT_DIR}/slurm/site.sh"
twoscale_until_done run "$@" --resume
