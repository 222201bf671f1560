"""A sweep's file: whole rows, going on from them, and what a second run does to them."""

import os
import resource
import warnings
from contextlib import contextmanager

import pandas as pd
import pytest
from helpers import example, single

import r0fem
from r0fem import Birth, Loss, ModelError, Table
from r0fem.analyses.varied import Continuation

VARY = {"c": [1, -1, 2, 3, 4]}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def model(birth="b*c", **more):
    return single(Loss("u", 1), Birth("u", "u", birth), domain=None, parameters={"b": 2, "c": 1}, **more)


def cut(path, rows, more_bytes=0):
    """In place, so that the file keeps its record."""
    lines = path.read_bytes().splitlines(keepends=True)
    os.truncate(path, sum(map(len, lines[: rows + 1])) + more_bytes)


def drop_record(path):
    """As a copy does."""
    content = path.read_bytes()
    path.unlink()
    path.write_bytes(content)


@pytest.fixture
def path(tmp_path):
    """The file of a finished sweep."""
    r0fem.sweep(model(), VARY, output=tmp_path / "s.csv")
    return tmp_path / "s.csv"


@pytest.fixture
def recorded(path):
    if not hasattr(os, "listxattr") or "user.r0fem.run" not in os.listxattr(path):
        pytest.skip("this file system has no extended attributes")
    return path


@contextmanager
def files_up_to(size):
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize(("rows", "more_bytes"), [(-1, 0), (-1, 5), (0, 3), (1, 40), (3, 0), (4, 9), (5, 0)])
def test_a_file_cut_anywhere_is_finished_as_it_would_have_been(path, rows, more_bytes, copied):
    whole = path.read_bytes()
    cut(path, rows, more_bytes)
    if copied:
        drop_record(path)
    table = r0fem.sweep(model(), VARY, output=path, resume=True)
    assert path.read_bytes() == whole and os.listdir(path.parent) == ["s.csv"]
    pd.testing.assert_frame_equal(table, r0fem.sweep(model(), VARY), check_exact=True)


def test_points_that_start_from_each_other_and_the_plot(tmp_path):
    files = {"output": tmp_path / "s.csv", "plot": tmp_path / "s.png"}
    r0fem.sweep(example("stream"), "v=9:0:5", **files)
    whole = [file.read_bytes() for file in files.values()]
    cut(files["output"], 3)
    r0fem.sweep(example("stream"), "v=9:0:5", resume=True, **files)
    assert [file.read_bytes() for file in files.values()] == whole


def test_slow_points_are_not_solved_again(recorded, monkeypatch):
    solved = []
    solve = Continuation.solve
    monkeypatch.setattr(Continuation, "solve", lambda self, point: solved.append(point["c"]) or solve(self, point))
    monkeypatch.setattr("r0fem.io.sweeping._QUICK_SECONDS", 0)
    cut(recorded, 3)
    r0fem.sweep(model(), VARY, output=recorded, resume=True, set=["b=2.0"])
    assert solved == [3, 4]


def assert_refused(path, words, changed=None, vary=VARY, **options):
    before = path.read_bytes()
    with pytest.raises(ModelError, match=words):
        r0fem.sweep(changed or model(), vary, output=path, resume=True, **options)
    assert path.read_bytes() == before


def test_the_record_tells_what_has_changed(recorded):
    cut(recorded, 3, 5)
    assert_refused(recorded, "the option tol has changed", tol=1e-3)
    assert_refused(recorded, "a parameter has changed", set={"b": 2.000001})
    assert_refused(recorded, "the model has changed", model("b*c + (c > 3)"))


def test_changed_data(recorded):
    data = recorded.with_name("data.txt")
    data.write_text("c,f\n-1,1\n3,1\n4,1\n")
    tables = {"f": Table(file=data, inputs=["c"], output="f")}
    r0fem.sweep(model("f(c)", tables=tables), VARY, output=recorded)
    cut(recorded, 2)
    data.write_text("c,f\n-1,1\n3,1\n4,2\n")
    tables = {"f": Table(file=data, inputs=["c"], output="f")}
    assert_refused(recorded, "a table has changed", model("f(c)", tables=tables))


def test_without_a_record_the_rows_tell(path):
    cut(path, 4)
    drop_record(path)
    assert_refused(path, "its columns", growth_rate=True)
    assert_refused(path, "its row 3 is at c = 2", vary={"c": [1, -1, 2.5, 3, 4]})
    assert_refused(path, "it has 4 rows", vary={"c": [1, -1]})
    assert_refused(path, "at c = 3 it has r0 = 6, where this model gives 7", model("b*c + (c > 2)"))
    path.write_text(path.read_text().replace("true", "tr", 1))
    assert_refused(path, "row 1 is damaged")


def test_a_python_function_is_checked_by_solving(tmp_path):
    r0fem.sweep(model(lambda c: 2 * c), VARY, output=tmp_path / "s.csv")
    cut(tmp_path / "s.csv", 3)
    assert_refused(tmp_path / "s.csv", "this model gives 3", model(lambda c: 3 * c))
    assert r0fem.sweep(model(lambda c: 2 * c), VARY, output=tmp_path / "s.csv", resume=True).r0[4] == pytest.approx(8)


def test_resume_needs_an_output():
    with pytest.raises(ModelError, match="no file to go on from"):
        r0fem.sweep(model(), VARY, resume=True)


def test_a_second_run_keeps_unfinished_rows(path):
    whole = path.read_bytes()
    for rows, backup in ((2, "s.csv.bak"), (3, "s.csv.2.bak")):
        cut(path, rows)
        with pytest.warns(UserWarning, match=f"held {rows} rows.*{backup}"):
            r0fem.sweep(model(), VARY, output=path)
    path.with_name("s.csv.bak").replace(path)
    assert len(path.read_text().splitlines()) == 3
    r0fem.sweep(model(), VARY, output=path, resume=True)
    assert path.read_bytes() == whole


def test_a_second_run_replaces_a_finished_one_in_silence(path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        r0fem.sweep(model(), VARY, output=path, set={"b": 3})
    assert os.listdir(path.parent) == ["s.csv"] and pd.read_csv(path).r0[0] == pytest.approx(3)


def test_a_full_disk_leaves_whole_rows_and_loses_none(path):
    whole = path.read_bytes()
    lines = whole.splitlines(keepends=True)
    with pytest.raises(ModelError, match="holds 4 whole rows") as caught, files_up_to(len(whole) - 3):
        r0fem.sweep(model(), VARY, output=path)
    assert path.read_bytes() == b"".join(lines[:5]) and len(caught.value.result) == 5
    assert path.with_name("s.csv.bak").read_bytes() == whole


@pytest.mark.parametrize("unnamed_files", [True, False])
@pytest.mark.parametrize("name", ["r.vtu", "r.xdmf", "r.csv", "r.npz"])
def test_a_full_disk_loses_neither_the_earlier_file_nor_the_result(tmp_path, monkeypatch, name, unnamed_files):
    if not unnamed_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    (tmp_path / name).write_text("earlier")
    with pytest.raises(ModelError, match="File too large") as caught, files_up_to(100):
        r0fem.solve(model(), output=tmp_path / name, engine="scipy")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    caught.value.result.save(tmp_path / name)
    assert (tmp_path / name).stat().st_size > 100
