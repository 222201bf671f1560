"""Kronecker operators, linear solvers and multigrid. Only this package imports PETSc, SLEPc or MPI."""
