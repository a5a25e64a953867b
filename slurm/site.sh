# shellcheck shell=bash
# Everything that differs between clusters. The other files here read this one.

# Given to sbatch by slurm/submit, for example: (--account=ecology --partition=compute)
# shellcheck disable=SC2034
SBATCH_OPTIONS=()

# Load the same modules as for run/install, for example:
# module load python/3.11 openmpi hdf5-parallel fftw

# How a job starts its ranks. `srun --mpi=list` shows the choices; MPICH and Intel MPI want pmi2.
LAUNCH=(srun --mpi=pmix)

# The program. With a pip installation, use: (twoscale)
PROGRAM=("$TWOSCALE_ROOT/.venv/bin/python" -m twoscale_mpi)

# A job that has been requeued this often gives up; submitting it again continues it.
MOST_REQUEUES=100

# Runs `twoscale ARGS...` on the job's ranks.
twoscale() {
    "${LAUNCH[@]}" "${PROGRAM[@]}" "$@"
}

# The same, but a run that stops early, with status 75, puts its job back in the queue.
twoscale_until_done() {
    local status=0
    trap : USR1 # meant for the ranks; it must not end this shell
    twoscale "$@" || status=$?
    if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < MOST_REQUEUES)); then
        # An array's last task has the id of the whole array, so a task is named by its index.
        local job=$SLURM_JOB_ID
        [[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
        echo "requeueing job $job" >&2
        scontrol requeue "$job"
    fi
    return "$status"
}
