"""Distributed matrices, linear solves and eigen-solves. Only this package imports PETSc, SLEPc or MPI."""
