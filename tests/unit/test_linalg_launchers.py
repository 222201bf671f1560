"""Launchers and limits, from environments and control groups that are made up here."""

import os
import resource

import pytest

from r0fem.linalg import launchers, resources
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.limits import Limit, tightest_limit

ALLOCATION = {"SLURM_JOB_ID": 7, "SLURM_NTASKS": 4}
STEP = ALLOCATION | {"SLURM_PROCID": 0, "SLURM_STEP_NUM_TASKS": 4, "SLURM_TASK_PID": 2**22 + 1}
SHELL = STEP | {"SLURM_PTY_PORT": 40000}
PMI = {"PMI_RANK": 0, "PMI_SIZE": 4}


@pytest.fixture
def environment(monkeypatch):
    def use(variables):
        monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})

    return use


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        pytest.param({}, (0, 1), id="none"),
        pytest.param(ALLOCATION, (0, 1), id="salloc"),
        pytest.param(ALLOCATION | {"SLURM_PROCID": 0, "SLURM_TASK_PID": 1}, (0, 1), id="sbatch"),
        pytest.param(SHELL, (0, 1), id="srun --pty bash"),
        pytest.param(SHELL | PMI, (0, 1), id="the same with pmi2"),
        pytest.param(SHELL | {"PMIX_RANK": 0}, (0, 1), id="the same with pmix"),
        pytest.param(STEP, (0, 4), id="srun script"),
        pytest.param(STEP | {"SLURM_PROCID": 2, "PMIX_RANK": 2}, (2, 4), id="srun with pmix"),
        pytest.param(SHELL | {"SLURM_TASK_PID": "own"}, (0, 4), id="srun in the shell"),
        pytest.param(SHELL | {"SLURM_PROCID": 3}, (3, 4), id="a later task of that"),
        pytest.param(SHELL | {"PMI_RANK": 1, "PMI_SIZE": 2, "MPI_LOCALNRANKS": 2}, (1, 2), id="MPICH in the shell"),
        pytest.param(SHELL | PMI | {"OMPI_COMM_WORLD_RANK": 1, "OMPI_COMM_WORLD_SIZE": 2}, (1, 2), id="Open MPI in it"),
    ],
)
def test_the_place_of_a_process(environment, variables, place):
    environment({name: os.getpid() if value == "own" else value for name, value in variables.items()})
    assert launchers.launched() == place


def test_a_script_that_srun_starts_from_the_shell_is_a_task(environment, monkeypatch):
    environment(SHELL | PMI)
    monkeypatch.setattr(launchers.Path, "read_bytes", lambda path: b"9 (a) b) S 8 9 9 0 -1")
    assert launchers.launched() == (0, 4)
    monkeypatch.setattr(launchers.Path, "read_bytes", lambda path: b"9 (bash) S 8 9 9 34816 9")
    assert launchers.launched() == (0, 1)


def test_the_shells_step_is_hidden_only_while_mpi_starts(environment):
    environment(SHELL | PMI | {"HOME": "here"})
    before = dict(os.environ)
    with launchers.without_inherited_step():
        assert os.environ == {"HOME": "here"}
    assert os.environ == before


@pytest.mark.parametrize(
    ("membership", "kind", "file", "unlimited"),
    [("0:", "cgroup2", "memory.max", "max"), ("4:cpu,memory", "cgroup", "memory.limit_in_bytes", 2**63)],
)
@pytest.mark.parametrize("top", ["/", "/outer"], ids=["host", "container"])
def test_the_least_limit_on_the_way_up(tmp_path, membership, kind, file, unlimited, top):
    mount = tmp_path / "groups"
    for group, limit in {".": 9000, "job": 5000, "job/step": 7000, "job/step/task": unlimited, "other": 10}.items():
        (mount / group).mkdir()
        (mount / group / file).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"9:pids:/other\n{membership}:{top.rstrip('/')}/job/step/task\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 a rw\n2 1 0:2 {top} {mount} rw shared:4 - {kind} b rw\n"
    )
    assert tightest_limit(tmp_path) == (5000, str(mount / "job"))


def test_no_control_groups(tmp_path):
    assert tightest_limit(tmp_path).bytes == float("inf")


@pytest.mark.parametrize("limited", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_ulimit_counts_less_what_is_taken(monkeypatch, limited):
    monkeypatch.setattr(resource, "getrlimit", lambda which: (5000 if which == limited else resource.RLIM_INFINITY, -1))
    monkeypatch.setattr(resources, "_taken_at_first", lambda counter: 1000)
    assert resources.memory(Communicator("scipy")) == 4000


def test_ranks_share_a_group_but_not_their_ulimits():
    def allowed(groups, own):
        return resources._shared_by([resources._Allowance("a", 100, Limit(30, group), own) for group in groups])

    assert (allowed("aa", 99), allowed("ab", 99), allowed("ab", 10), allowed("abcd", 99)) == (30, 60, 20, 100)
