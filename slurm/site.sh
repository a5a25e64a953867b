# shellcheck shell=bash
# Everything that differs between clusters. The other files here read this one.

# Given to sbatch by slurm/submit, for example: (--account=ecology --partition=compute)
# shellcheck disable=SC2034
SBATCH_OPTIONS=()

# Load the same modules as for run/install, for example:
# module load python/3.11 openmpi hdf5-parallel fftw

# How a job starts its ranks. `srun --mpi=list` shows the choices; MPICH and Intel MPI want pmi2.
# Without --kill-on-bad-exit, a job that has lost a rank may wait for it until its time is up.
LAUNCH=(srun --mpi=pmix --kill-on-bad-exit=1)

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
    local status=0 cancelled=0 record
    trap : USR1 # meant for the ranks; it must not end this shell
    trap cancelled=1 TERM
    # Once a rank has left with 75, srun kills the rest and reports that instead. So rank 0 records the status,
    # in a folder that its node can see too.
    record=$(mktemp "$PWD/.twoscale-status.XXXXXX" 2>/dev/null || mktemp)
    "${LAUNCH[@]}" /usr/bin/env TWOSCALE_STATUS_FILE="$record" "${PROGRAM[@]}" "$@" || status=$?
    if [[ -s $record ]]; then
        status=$(<"$record")
    elif ((status == 0)); then # as srun may say of tasks that it could not launch
        echo "the run recorded no status, so it did not finish. Mend the error above, and submit it again." >&2
        status=1
    fi
    rm -f "$record"
    if ((status == 75 && !cancelled && ${SLURM_RESTART_COUNT:-0} < MOST_REQUEUES)); then
        # An array's last task has the id of the whole array, so a task is named by its index.
        local job=$SLURM_JOB_ID
        [[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
        echo "requeueing job $job" >&2
        scontrol requeue "$job"
    fi
    return "$status"
}
