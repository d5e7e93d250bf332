#!/usr/bin/env bash
# 100 samples at L = 20 by the block solver, a sample for each GPU at a time. From the checkout,
# after run/setup --gpu:
#   sbatch run/gpu.slurm [options]
# Add -mbl_ranks_per_sample 4 to spread each sample over the GPUs instead.
# Four CPU cores would need under two hours, so the time limit holds even if GPUs gain nothing.
#SBATCH --job-name=mbl-gpu
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@60
set -euo pipefail
source "${SLEPC_MBL_VENV:-.venv}/bin/activate"
srun --kill-on-bad-exit python -m slepc_mbl.run -options_file options/gpu-ensemble.opts \
  -mbl_L 20 -mbl_h 3 -mbl_samples 100 -mbl_output gpu.h5 "$@"
