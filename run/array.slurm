#!/usr/bin/env bash
# An ensemble as many jobs of one core, each with its own seed and file. From the checkout:
#   sbatch run/array.slurm [options]
#   python -m slepc_mbl.analyze array-*.h5
#SBATCH --job-name=mbl-array
#SBATCH --array=1-100
#SBATCH --ntasks=1
#SBATCH --mem=1G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail
source "${SLEPC_MBL_VENV:-.venv}/bin/activate"
exec python -m slepc_mbl.run -options_file options/ensemble.opts \
  -mbl_L 14,16,18 -mbl_h 1:6:0.5 -mbl_samples 100 \
  -mbl_seed "$SLURM_ARRAY_TASK_ID" -mbl_output "array-$SLURM_ARRAY_TASK_ID.h5" "$@"
