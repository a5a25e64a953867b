#!/usr/bin/env bash
# Weak scaling of both solvers on 1, 2, 4... of the job's ranks. Arguments go to `twoscale scaling`.
#   slurm/submit --ntasks=64 slurm/weak-scaling.sbatch
#SBATCH --job-name=twoscale-weak-scaling
#SBATCH --ntasks=64
#SBATCH --time=1:00:00
#SBATCH --exclusive
set -euo pipefail

# shellcheck source=slurm/site.sh
source "${TWOSCALE_ROOT:=$SLURM_SUBMIT_DIR}/slurm/site.sh"
twoscale scaling --kind weak --particles 2e5 --cells 1024 --out "runs/weak-scaling-$SLURM_JOB_ID" "$@"
