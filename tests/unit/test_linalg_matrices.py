"""Sparse and low-rank matrices and their sums, on both engines and on several ranks."""

from pathlib import Path

import pytest
from helpers import run, superlu_dist_is_refused
from hypothesis import given
from hypothesis import strategies as st
from matrix_checks import CHECKS

from r0fem.linalg.launch import connect

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", ["slepc", "scipy"])
@given(seed=st.integers(0, 10**6), size=st.integers(1, 12))
def test_on_one_rank(check, name, seed, size):
    check(connect(name), seed, size)


@pytest.mark.parametrize(("ranks", "package"), [(3, "mumps"), (2, "superlu_dist"), (1, "superlu_dist")])
def test_on_several_ranks_and_with_each_package(ranks, package):
    if package == "superlu_dist" and superlu_dist_is_refused():
        pytest.skip("this PETSc cannot use SuperLU_DIST")
    options = {"PETSC_OPTIONS": f"-r0fem_pc_factor_mat_solver_type {package}"}
    done = run("python", "-m", "mpi4py", Path(__file__).with_name("matrix_checks.py"), ranks=ranks, env=options)
    assert (done.returncode, done.stdout.count("checked")) == (0, ranks), done.stderr
