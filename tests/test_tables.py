"""Tables, and the files that people keep them in."""

import numpy as np
import openpyxl
import pytest
from helpers import SQUARE, assert_meets, single
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import r0fem
from r0fem import Birth, Diffusion, Loss, ModelError, Table

KNOTS, VALUES = np.array([0, 0.2, 0.7, 1]), np.array([1.0, 3, 2, 5])
AGES, COUNTS = [0, 5, 85], [5187000.5, 1234, 0.25]


def integral(call, domain=r0fem.Box(x=(0, 1)), **tables):  # noqa: B008
    return single(Diffusion("u", 1), Loss("u", 1), Birth("u", "u", kernel=call), domain=domain, tables=tables)


@pytest.mark.parametrize(
    ("kind", "exact"),
    [
        ("step", 0.2 + 1.5 + 0.6),
        ("linear", 0.4 + 1.25 + 1.05),
        ("nearest", 0.1 + 1.05 + 0.8 + 0.75),
        ("cubic", CubicSpline(KNOTS, VALUES, bc_type="natural").integrate(0, 1)),
    ],
)
def test_interpolation_with_nodes_at_the_knots(kind, exact):
    assert assert_meets(integral("f(x_src)", f=Table(KNOTS, VALUES, kind)), exact, 1e-10).unknowns < 100
    grid = Table((KNOTS, KNOTS), np.outer(VALUES, VALUES), kind)
    assert_meets(integral("f(x_src, y_src)", SQUARE, f=grid), exact**2)


def test_scattered_points():
    x, y = np.array([[0, 1, 0, 1, 0.3], [0, 0, 1, 1, 0.6]])
    assert_meets(integral("f(x_src, y_src)", SQUARE, f=Table((x, y), 1 + x + 2 * y)), 2.5, 1e-6)
    two = Table(([0.2, 0.6], [0.2, 0.6]), [1, 2], "nearest")
    assert_meets(integral("f(x_src, y_src)", SQUARE, f=two), 2 - 0.32, 1e-6)


def test_a_look_up_outside_is_refused_unless_it_is_not_used():
    table = Table([0, 0.5], [1, 1])
    with pytest.raises(ModelError, match=r"birth 1.*f\(0\.\d+\) is outside the table.* 0 to 0.5"):
        r0fem.solve(integral("f(x_src)", f=table))
    assert_meets(integral("where(x_src < 0.5, f(x_src), 3)", f=table), 2)


def read(tmp_path, content, encoding="utf-8", **options):
    (tmp_path / "table.csv").write_bytes(content.encode(encoding))
    return Table(file=tmp_path / "table.csv", inputs=["age"], output="count", **options).lookup


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "content",
    [
        "age,count\r\n0,5187000.5\r\n5,1234\r\n85,0.25",
        "age;count\r0;5187000,5\r5;1234\r85;0,25\r",
        "age\tcount\n0\t5.187.000,5\n5\t1.234\n85\t0,25\n",
        'age,count\n0,"5,187,000.5"\n5,"1,234"\n85,0.25\n',
        'age,count\n0,"5187000,5"\n5,1234\n85,"2,5E-01"\n',
        "age;count\n0;5\u00a0187\u00a0000,5\n5;1 234\n85;0,25\n",
        "Population, révisée; 2015\n\n  AGE , Count ,note\n\n85+,0.25,\n,,\n0-4, 5187000.5 ,a\n5–84,1234,b\n\n",
        "sep=;\n;age;count;;\n;0;5187000.5;;\n;5;1234;;\n;85 and over;.25;;\n",
        "age  count\n0  5187000.5\n5  1234\n85  0.25\n",
    ],
)
def test_the_ways_that_people_save_a_table(tmp_path, content, encoding):
    assert read(tmp_path, content, encoding)(np.array(AGES)).tolist() == COUNTS


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["Census"], [], ["Age", "Count"], *zip(["0-4", 5, "85+"], COUNTS, strict=True)):
        sheet.append(row)
    book.save(tmp_path / "table.xlsx")
    assert Table(file=tmp_path / "table.xlsx", inputs=["age"], output="count").lookup(np.array(AGES)).tolist() == COUNTS


def test_a_matrix_has_its_first_argument_in_the_rows(tmp_path):
    (tmp_path / "contacts.csv").write_text("Contacts a day\n;5+;0-4\n0-4;1,5;2\n5+;3;4\n")
    lookup = Table(file=tmp_path / "contacts.csv", layout="matrix", interpolation="step").lookup
    assert (lookup(1.0, 50.0), lookup(50.0, 1.0)) == (1.5, 4)


@pytest.mark.parametrize("header", ["age,0,n/a\n", "age,young,old\n", "0,5\n", ""])
def test_a_matrix_never_takes_data_for_its_header(tmp_path, header):
    (tmp_path / "contacts.csv").write_text(header + "0,1,2\n5,3,4\n9,5,6\n")
    with pytest.raises(ModelError, match="header"):
        Table(file=tmp_path / "contacts.csv", layout="matrix").lookup(1.0, 1.0)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("age,cont\n0,1\n", "no column 'count'. Did you mean 'cont'"),
        ("age,count\n0,1\n5,2\n0,3\n", "row 4: the knot 0 is repeated from row 2"),
        ("age,count\n0,1\n5,n/a\n", "row 3: 'n/a' in column 'count' is not a number"),
        ("age,count\n0,1\n5,\n9,1\n", "row 3: column 'count' has a gap"),
        ("age,count\n0,1\n5,1e999\n", "row 3: .* not finite"),
        ("age,count\n0,1\n5,1,234\n", "row 3: there are 3 cells"),
        ("age;count\n0;1,234\n5;5\n", "row 2: '1,234' .* is ambiguous"),
        ("age;count\n0;1.234\n5;5\n", "row 2: '1.234' .* is ambiguous"),
        ("age;count\n0;1,5\n5;2.5\n", "row 3: .* another decimal mark"),
        ("age,count,Count \n0,1,2\n5,1,2\n".replace(",count", ",COUNT"), "two columns"),
        ("age,count\n", "no rows"),
    ],
)
def test_a_bad_table_names_the_file_the_row_and_the_cause(tmp_path, content, words):
    with pytest.raises(ModelError, match=f"table.csv.*{words}"):
        read(tmp_path, content)


def test_the_decimal_mark_can_be_given(tmp_path):
    assert [read(tmp_path, "age;count\n0;1,234\n5;5\n", decimal=mark)(0.0) for mark in ".,"] == [1234, 1.234]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=4),
    st.integers(0, 4),
    st.sampled_from([".", ",", ".,", ",.", ", ", ".'"]),
    st.sampled_from(";\t"),
)
def test_numbers_are_read_right_or_refused(tmp_path, integers, decimals, marks, delimiter):
    values = [number / 10**decimals for number in integers]
    spelt = [f"{value:,.{decimals}f}".translate({ord("."): marks[0], ord(","): marks[1:]}) for value in values]
    content = "\n".join(
        delimiter.join(row) for row in [("age", "count"), *((str(at), text) for at, text in enumerate(spelt))]
    )
    try:
        assert read(tmp_path, content)(np.arange(len(values))).tolist() == values
    except ModelError as error:
        assert "ambiguous" in str(error)
