#!/usr/bin/env bash
# Strong scaling of both solvers on 1, 2, 4... of the job's ranks. Arguments go to `twoscale scaling`.
#   slurm/submit --ntasks=64 slurm/strong-scaling.sbatch
#SBATCH --job-name=twoscale-strong-scaling
#SBATCH --ntasks=64
#SBATCH --time=1:00:00
#SBATCH --exclusive
set -euo pipefail

# shellcheck source=slurm/site.sh
source "${TWOSCALE_ROOT:=$SLURM_SUBMIT_DIR}/slurm/site.sh"
twoscale scaling --kind strong --particles 1e7 --cells 4096 --out "runs/strong-scaling-$SLURM_JOB_ID" "$@"
