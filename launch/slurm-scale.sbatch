#!/usr/bin/env bash
# sbatch [--ntasks P --time T ...] launch/slurm-scale.sbatch PROBLEM [options of scale]
# A scaling study inside one allocation, by default on 1, 2, 4, ... ranks. VDP_PYTHON is as in slurm.sbatch.
#SBATCH --job-name=vdp-mpi-scale
#SBATCH --ntasks=64
#SBATCH --time=02:00:00
#SBATCH --exclusive
set -u
[ $# -gt 0 ] || { echo "Usage: sbatch launch/slurm-scale.sbatch PROBLEM [options]" >&2; exit 2; }
python=${VDP_PYTHON:-$([ -x .venv/bin/python ] && echo "$PWD/.venv/bin/python" || command -v python3)}
[ -e "$(dirname "$python")/hydra_pmi_proxy" ] && export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmi2} # the mpich wheel
export SLURM_KILL_BAD_EXIT=1

exec "$python" -m vdp_mpi scale --launcher "srun --nodes=1-${SLURM_JOB_NUM_NODES} --ntasks={ranks}" "$@"
