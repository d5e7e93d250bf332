#!/usr/bin/env bash
# An ensemble, a sample for each core. From the checkout, after run/setup:
#   sbatch run/ensemble.slurm [options]
# Submit it again to resume after the wall-time limit.
#SBATCH --job-name=mbl-ensemble
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=1G
#SBATCH --time=12:00:00
#SBATCH --signal=TERM@60
set -euo pipefail
source "${SLEPC_MBL_VENV:-.venv}/bin/activate"
srun --kill-on-bad-exit python -m slepc_mbl.run -options_file options/ensemble.opts \
  -mbl_L 14,16,18 -mbl_h 1:6:0.5 -mbl_samples 1000 -mbl_output ensemble.h5 "$@"
