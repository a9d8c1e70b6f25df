#!/usr/bin/env bash
# sbatch [--ntasks P --time T ...] launch/slurm.sbatch PROBLEM [options]
# Solves with --method full unless told otherwise. Near the time limit it stops, requeues itself, and goes on.
#   VDP_PYTHON    the Python that has vdp-mpi; default .venv/bin/python in the working folder, or else python3
#   VDP_LAUNCHER  default srun; it must pass SIGUSR1 on to the ranks
#SBATCH --job-name=vdp-mpi
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
[ $# -gt 0 ] || { echo "Usage: sbatch launch/slurm.sbatch PROBLEM [options]" >&2; exit 2; }
python=${VDP_PYTHON:-$([ -x .venv/bin/python ] && echo "$PWD/.venv/bin/python" || command -v python3)}
[ -e "$(dirname "$python")/hydra_pmi_proxy" ] && export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} # the mpich wheel

export SLURM_KILL_BAD_EXIT=1 # --kill-on-bad-exit=1, or srun would keep the others waiting for a dead rank

out_of_time=false
trap 'out_of_time=true; kill -USR1 "$job"' USR1
# shellcheck disable=SC2086  # the launcher may have options
${VDP_LAUNCHER:-srun} "$python" -m vdp_mpi solve --method full "$@" &
job=$!
while wait "$job"; status=$?; [ "$status" -gt 128 ] && kill -0 "$job" 2>/dev/null; do :; done # a trap ends wait early

# 75 is stopped and resumable. A signal that comes while the ranks are still starting kills them instead.
if [ "$status" -eq 75 ] || { $out_of_time && [ "$status" -gt 128 ]; }; then
  [ "${SLURM_RESTART_COUNT:-0}" -lt "${VDP_MAX_REQUEUES:-100}" ] && exec scontrol requeue "$SLURM_JOB_ID"
  echo "Requeued ${SLURM_RESTART_COUNT:-0} times already. Submit the same command again to go on." >&2
fi
exit "$status"
