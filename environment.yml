# PETSc, SLEPc and MPI without root or a compiler. From the checkout:
#   conda env create -f environment.yml && conda activate slepc_mbl && pip install .
name: slepc_mbl
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - petsc=*=real*
  - petsc4py>=3.18
  - slepc4py>=3.18
  - mpi4py
  - openmpi
  - numba  # here, since it bounds the NumPy that petsc4py gets
  - pip
