#!/usr/bin/env bash
# One large sample, spread over all ranks. From the checkout, after run/setup:
#   sbatch run/large-sample.slurm [options]
# It saves a checkpoint before the wall-time limit. Submit it again to go on from there.
#SBATCH --job-name=mbl-large
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=1G
#SBATCH --time=24:00:00
#SBATCH --signal=TERM@180
set -euo pipefail
source "${SLEPC_MBL_VENV:-.venv}/bin/activate"
srun --kill-on-bad-exit python -m slepc_mbl.run -options_file options/fast.opts \
  -mbl_L 24 -mbl_h 3 -mbl_ranks_per_sample "$SLURM_NTASKS" -mbl_output large-sample.h5 "$@"
