"""slepc_mbl in a script of your own. Run it as `[mpirun] python docs/example.py`."""

import sys

import petsc4py

petsc4py.init(sys.argv)  # so that PETSc's options work on the command line

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

import slepc_mbl

chain = slepc_mbl.Chain(np.random.default_rng(1).uniform(-3, 3, size=10))

# All in one call: checked eigenpairs and their observables, on every rank.
sample = slepc_mbl.solve(chain, nev=5)
PETSc.Sys.Print("S =", sample.entropy.mean(), " r =", sample.gap_ratios.mean())

# Or the matrix and the preconditioner alone, in your own EPS.
H = slepc_mbl.hamiltonian(chain)
eps = SLEPc.EPS().create()
eps.setOperators(H)
eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
eps.setTarget(sample.target)
eps.getST().setType("sinvert")
ksp = eps.getST().getKSP()
ksp.setType("minres")
ksp.getPC().setType("python")
ksp.getPC().setPythonContext(slepc_mbl.RowNormPC())
eps.setFromOptions()
eps.solve()
PETSc.Sys.Print("nearest level =", eps.getEigenvalue(0).real)

eps.destroy()
H.destroy()
