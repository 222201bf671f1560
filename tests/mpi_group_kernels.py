"""Run by test_group_kernels.py on several ranks. It compares each case with a solve on this rank alone."""

import sys
from unittest import mock

import numpy as np
from grouped import AS_IF_LARGE, CASES
from mpi4py import MPI

import r0fem

for name in sys.argv[1:] or CASES:
    case = CASES[name]
    for changes in ({}, AS_IF_LARGE):
        for target, value in changes.items():
            mock.patch(target, value).start()
        found, expected = (
            r0fem.solve(case.model(), elasticities=True, comm=comm, **case.resolution)
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        mock.patch.stopall()
        np.testing.assert_allclose(found.r0, expected.r0, 1e-8, err_msg=name)
        np.testing.assert_allclose(found.elasticities["b"], expected.elasticities["b"], 1e-5, err_msg=name)
