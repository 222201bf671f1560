"""Published tables: their preambles, notes, layouts and gaps."""

import csv
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sheet_files import assert_steps, listing, table

from r0fem import ModelError, Table

SEEDED = settings(max_examples=100, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture])
STATION = """Hollow Point: the age of the gauge and v, 2 readings in 2019
Estimated data is marked with a * after the value.
   yyyy  age      v    sun
                degC  hours
   2019    0    1.0*   ---
   2019    5    2.0   14.2#  Provisional
   2019    9    3.0#         Moved in 2019
Site closed
"""


@pytest.mark.parametrize(
    "content",
    [
        STATION,
        "# made by a script\n# age,v\n0,1\n5,2\n9,3\n",
        "#age v\n0 1\n5 2\n9 3\n",
        "# age v\n0.000e+00 1.000e+00\n5.000e+00 2.000e+00\n9.000e+00 3.000e+00\n",
        "# v,age\nage,v\n0,1\n# 2,7\n5,2\n9,3\n",
        "#,age,v\n1,0,1\n2,5,2\n3,9,3\n",
        "-BEGIN HEADER-\n" + "age, in years: 1 of 2\n" * 300 + "-END HEADER-\nage,v\n0,1\n5,2\n9,3\n",
        "age,v\nyears,per 1000\n0,1*\n5,2 (a)\n9,3 p\n\n* estimated\n(a) 2019, revised\nSource: census, 2011, 2021\n",
        "age;v\n0;1,0[1]\n5;2²\n9;3†\n",
        "age,v\nAll ages,6\n0,1\n5,2\n9,3\nTotal,6\n",
        "name,age,v\na,0,1\nb,5,2\nc,9,3\nTotal,5.5,6\n",
        "name,age,v\nTotal,0,1\nTotal,5,2\nTotal,9,3\n",
        'age,v,"a\nnote"\n0,1,"two\nlines, in 2019"\n5,2,5" of rain\n9,3\n',
        "age,v\n0,１．０\n5,2\n9,3\n",
        "age\xa0\xa0v\n0\xa0\xa0\xa0\xa01\n5    2\n9    3\n",
        "age v age\n0 1 0\n5 2 5\n9 3 9\n",
        "age,v,note\n0,1\n5,2\n9,3\n",
        "age,v\n0,1\n5,2\nage,v\n9,3\n",
        "| age | v |\n|-----|---|\n| 0 | 1 |\n| 5 | 2 |\n| 9 | 3 |\n",
        "Place name   age          w  v\n-----------  ---          -  -\nNew York     0 to 4       7  1\n"
        "Rome         5 to 8          2\nLa Paz       9 and over   7  3\n",
        "   age v\n1    0 1\n2    5 2\n3    9 3\n",
        'name age v\n"New York" 0 1\nRome 5 2\nOslo 9 3\n',
    ],
)
def test_what_surrounds_the_data(tmp_path, content):
    assert_steps(table(tmp_path, content), [0, 5, 9])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('age,v,note\n0,1,"\n5,2,"\n9,3,x\n', "row 2: a quotation mark.*row 3"),
        ('note,age,v\nx,0,1\n",5,2\n",9,3\n', "row 3: a quotation mark"),
        ('age,v,note\n0,1,x\n5,2,"open\n9,3,x\n', "row 3: a quotation mark"),
        ("age group  v  w\n0-4        1  7\n5-9        2  7\n", "no column 'age'.*age group"),
        ("age group v w\n0-4 1 7\n10-14 2 7\n", "3 cells below a header of 4"),
        ("id age v w\n1 0 1 7\n55 2 7\n3 9 3 7\n", "row 3: there are 3 cells"),
        ("age,v\n0,1\n5,2\n9;3\n", "row 4"),
        ("age,v\n0,1\n5,2\n9 and over 3\n", "row 4"),
        ("age,v\n0,1\n5,2\n*9+,3\n", "row 4"),
        ("age,v\n0,1\nMales\n5,2\n", "row 3: 'Males'"),
        ("age,v\nJan,1\nFeb,---\n", 'row 3.*missing = "---"'),
        ("age,v\n0,1\n5,50%\n", "percentage"),
        ("age,v\n0,1\n5,10³\n", "not a number"),
        ("age,v\n0,1\n5,2 k\n", "not a number"),
        ("age,0,5\nv,1,2\n", 'layout = "rows"'),
        ("0,1\n5,2\n", "no header"),
        ("land,age,v\nBE,0,1\nBE,5,2\nNL,0,3\nNL,5,4\n", 'rows = { "land" = "BE" }'),
    ],
)
def test_no_row_is_lost_or_shifted(tmp_path, content, words):
    with pytest.raises(ModelError, match=words):
        table(tmp_path, content)


@pytest.mark.parametrize(
    "content",
    [
        "id,age,v,w\n1,0,1,7\n5,2,7\n3,9,3,7\n",
        "age,v,note\n0,1,\n5,2,345,\n9,3,\n",
        "age,in years,v,w\n0,1,7\n5,2,7\n",
    ],
)
def test_cells_that_may_have_slipped_warn(tmp_path, content):
    (warning,) = table(tmp_path, content).warnings
    assert "wrong column" in warning


def test_rows_are_chosen_by_text_number_or_list(tmp_path):
    content = "land,year,age,v\nBE,2019,0,1\nBE,2019,5,2\nBE,2019,0-9,3\nBE,2020,0,7\nNL,2019,0,n/a\n"
    assert_steps(table(tmp_path, content, rows={"Land": "be", "year": 2019.0, "age": [0, "5"]}), [0, 5])
    with pytest.raises(ModelError, match=r"no row has 'BEL'.*BE, NL"):
        table(tmp_path, content, rows={"land": "BEL"})


def test_a_name_at_the_top_of_a_block_holds_for_the_block(tmp_path):
    assert_steps(table(tmp_path, "land,age,v\nNL,0,7\n,5,7\nBE,0,1\n,5,2\n", rows={"land": "BE"}), [0, 5])


@pytest.mark.parametrize(
    ("encoding", "age", "land"),
    [
        ("cp1250", "věk", "Łódź"),
        ("cp1251", "Возраст", "Тверь"),
        ("cp1253", "Ηλικία", "Αθήνα"),
        ("cp932", "年齢", "東京"),
    ],
)
def test_the_names_settle_the_code_page(tmp_path, encoding, age, land):
    content = f"land,{age},v\n{land},0,1\n{land},5,2\nother,0,7\n"
    assert_steps(table(tmp_path, content, encoding, inputs=[age.lower()], rows={"land": land}), [0, 5])
    with pytest.raises(ModelError, match="not in UTF-8"):
        table(tmp_path, content, encoding)


def test_a_row_pasted_into_utf_8_is_kept(tmp_path):
    (tmp_path / "mixed.csv").write_bytes("land,age,v\nÉire,0,1\n".encode() + "Éire,5,2\n".encode("cp1252"))
    assert_steps(Table(["age"], "v", "step", file=tmp_path / "mixed.csv", rows={"land": "Éire"}).lookup, [0, 5])


def test_worksheets(tmp_path):
    book = {"Notes": [["age"]], "BE": [["age", "v"], [0, 1], [5, 2]], "2019": [["age", "v"], [0, 1], [7, 2]]}
    assert_steps(table(tmp_path, book, sheet="be"), [0, 5])
    assert_steps(table(tmp_path, book, sheet=2019), [0, 7])
    with pytest.raises(ModelError, match=r'2 worksheets.*sheet = "BE"'):
        table(tmp_path, book)
    with pytest.raises(ModelError, match="no sheet 'NL'"):
        table(tmp_path, book, sheet="NL")


@pytest.mark.parametrize(("stored", "is_computed"), [(b"<v />", False), (b"<v>0</v>", False), (b"<v>2</v>", True)])
def test_formulas_need_a_computed_value(tmp_path, stored, is_computed):
    with pytest.raises(ModelError, match=r"row 3: '=A2\+5'.*no computed value"):
        table(tmp_path, {"a": [["age", "v"], [0, 1], ["=A2+5", "=B2*2"]]})
    with zipfile.ZipFile(tmp_path / "table.xlsx") as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v></v>", b"<v />").replace(b"<v />", stored))
    again = Table(["age"], "v", "step", file=tmp_path / "new.xlsx")
    if is_computed:
        assert_steps(again.lookup, [0, 2])
    else:
        with pytest.raises(ModelError, match="no computed value"):
            again.lookup(0.0)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("age,0-4,5-8,9+\nw,7,7\nv,1,2,3\n", {}),
        ("People\nage;Code;Total;0;5;9\nv;X;6;1;2;3\nSource: census\n", {}),
        ("land,age,0,5,9\nNL,v,7,7,7\nBE,v,1,2,3\n", {"rows": {"land": "BE"}}),
        (",0,5,9\n2019,1,2,3\n2020,7,7,7\n", {"inputs": [""], "output": 2019}),
        ("age         0   5   9\nall people  1   2   3\n", {"output": "all people"}),
    ],
)
def test_quantities_in_rows(tmp_path, content, keys):
    assert_steps(table(tmp_path, content, layout="rows", **keys), [0, 5, 9])


def test_a_year_in_a_row_leaves_out_its_means(tmp_path):
    months = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    content = f"Means\nYear,{months},J-D,DJF\n2019,1,2,3,4,5,6,7,8,9,10,11,12,6.5,***\n"
    assert_steps(table(tmp_path, content, layout="rows", inputs=["Year"], output="2019"), range(12))


def test_blanks_inside_cells_that_line_up_by_chance(tmp_path):
    content = "age  0 to 9  10 to 119 years\nv    250.00  10 000.00\n"
    assert_steps(table(tmp_path, content, layout="rows"), [0, 10], [250, 10000])


def test_no_column_of_a_row_is_lost_in_silence(tmp_path):
    assert "'infants'" in table(tmp_path, "age,infants,1-4,5+\nv,1,2,3\n", layout="rows").warnings[0]
    with pytest.raises(ModelError, match="'teens'"):
        table(tmp_path, "age,0-9,teens,20+\nv,1,2,3\n", layout="rows")


KNOTS = [0, 5, 20]
MATRIX = np.array([[1.5, 2, 3], [4, 5, 6], [7, 8, 9]])
BANDS = ["[0,5)", "[5,20)", "20+"]


def assert_matrix(lookup):
    rows, columns = np.meshgrid(KNOTS, KNOTS, indexing="ij")
    assert lookup(rows, columns).tolist() == lookup(rows + 4.9, columns + 4.9).tolist() == MATRIX.tolist()
    assert lookup.warnings == ()


LABELLED = [
    pd.DataFrame(MATRIX, BANDS, BANDS).to_csv(),
    pd.DataFrame(MATRIX, BANDS, BANDS).to_csv(index=False),
    pd.DataFrame(MATRIX, pd.Index(BANDS, name="participant"), pd.Index(BANDS, name="contact")).to_string(),
    ',"age","X0.4","X5.19","X20."\n"1","0-4",1.5,2,3\n"2","5-19",4,5,6\n"3","20+",7,8,9\n',
    '"0" "5" "20"\n"0" 1.5 2 3\n"5" 4 5 6\n"20" 7 8 9\n',
    "Table 2, all contacts, 2008\n,,age of contact\n,,0-4,5-19,20+\nage of participant,0-4,1.5,2,3\n,5-19,4,5,6\n"
    ",20+,7,8,9\nSource: a survey, 2005, 2006\n",
    "age;0;5;20;Total\n0;1,5;2;3;6,5\n5;4;5;6;15\n20;7;8;9;24\nTotal;12,5;15;18;45,5\n",
    "Age group  0-4  5-19  20+\n0-4  1.5  2  3\n5-19  4  5  6\n20+  7  8  9\n",
    "x,0,5,20\n0,1.5,2,3\n5,4,5,6\n20,7,8,9\n",
    "Survey,2005,2006\nage,0,5,20,Total\n0,1.5,2,3,6.5\n5,4,5,6,15\n20,7,8,9,24\n",
    "X1,0,5,20\n0,1.5,2,3\n5,4,5,6\n20,7,8,9\n",
    "# age,0,5,20\n0,1.5,2,3\n5,4,5,6\n20,7,8,9\n",
    "0-4,1.5,2,3\n5-19,4,5,6\n20+,7,8,9\n",
    {
        "a": [
            [],
            [None, "Contacts"],
            [None, None, *KNOTS],
            *([None, k, *row] for k, row in zip(KNOTS, MATRIX, strict=True)),
        ]
    },
]
UNLABELLED = [
    "1.5,2,3\n4,5,6\n7,8,9\n",
    "Contacts at home\n1,5 2 3\n4 5 6\n7 8 9\n",
    "X1,X2,X3\n1.5,2,3\n4,5,6\n7,8,9\n",
    '"","V1","V2","V3"\n"1",1.5,2,3\n"2",4,5,6\n"3",7,8,9\n',
    "     [,1] [,2] [,3]\n[1,]  1.5    2    3\n[2,]    4    5    6\n[3,]    7    8    9\n",
    ",child,teen,adult\nchild,1.5,2,3\nteen,4,5,6\nadult,7,8,9\n",
    "child,1.5,2,3\nteen,4,5,6\nadult,7,8,9\n",
    {"a": [[None, *row] for row in MATRIX]},
]
NUMBERED = [
    pd.DataFrame(MATRIX).to_csv(),
    pd.DataFrame(MATRIX).to_csv(index=False),
    pd.DataFrame(MATRIX).to_csv(header=False),
    pd.DataFrame(MATRIX, [1, 2, 3], BANDS).to_csv(),
]


@pytest.mark.parametrize("content", LABELLED)
def test_a_matrix_with_labels(tmp_path, content):
    assert_matrix(table(tmp_path, content, layout="matrix"))
    assert_matrix(table(tmp_path, content, layout="matrix", knots=KNOTS))
    with pytest.raises(ModelError, match="is a knot already"):
        table(tmp_path, content, layout="matrix", knots=[0, 5, 30])


@pytest.mark.parametrize("content", UNLABELLED)
def test_a_matrix_without_labels_asks_for_knots(tmp_path, content):
    with pytest.raises(ModelError, match=r"knots = \[...\].* 3 rows"):
        table(tmp_path, content, layout="matrix")


@pytest.mark.parametrize("content", UNLABELLED + NUMBERED)
def test_knots_must_fit_the_matrix(tmp_path, content):
    assert_matrix(table(tmp_path, content, layout="matrix", knots=KNOTS))
    for knots in ([0, 5], [0, 5, 20, 80]):
        with pytest.raises(ModelError, match="Give one knot for each"):
            table(tmp_path, content, layout="matrix", knots=knots)


def test_values_that_count_up_are_not_taken_for_labels(tmp_path):
    with pytest.raises(ModelError, match="3 rows"):
        table(tmp_path, "0,1,2\n1,0,1\n2,1,0\n", layout="matrix", knots=[0, 5])


def test_a_look_up_outside_row_numbers_leads_to_knots(tmp_path):
    assert "knots = " in table(tmp_path, NUMBERED[-1], layout="matrix").why_outside(0.5, 0.5)


def test_stacked_and_oblong_matrices(tmp_path):
    content = "land,age,0,5,20\nNL,0,0,0,0\nBE,0,1.5,2,3\nBE,5,4,5,6\nBE,20,7,8,9\n"
    with pytest.raises(ModelError, match=r'rows = \{ "land" = "NL" \}'):
        table(tmp_path, content, layout="matrix")
    assert_matrix(table(tmp_path, content, layout="matrix", rows={"land": "BE"}))
    assert table(tmp_path, "1,2,3\n4,5,6\n", layout="matrix", knots=[[0, 9], KNOTS])(9.0, 5.0) == 5


@pytest.mark.parametrize(
    "content",
    [
        "age,0,5,20\n0,1,2,3\n5,4,6\n20,7,8,9\n",
        "2,3\n4,5,6\n7,8,9\n",
        "age,infants,5,20\n0,1,2,3\n5,4,5,6\n20,7,8,9\n",
        "NA,2,3\n4,5,6\n7,8,9\n",
    ],
)
def test_a_damaged_matrix_is_refused(tmp_path, content):
    with pytest.raises(ModelError):
        table(tmp_path, content, layout="matrix", missing="")


def series(values):
    return "age;v\n" + "".join(f"{index};{value}\n" for index, value in enumerate(values))


def test_gaps_are_bridged_and_counted(tmp_path):
    content = series(["---", "2,0", "999.9", "999,90", "8,0", "6,0"])
    lookup = table(tmp_path, content, missing=[999.9, "---"], period=6)
    assert lookup(np.arange(6.0)) == pytest.approx([4, 2, 4, 6, 8, 6])
    assert "3 of 6 values are missing" in lookup.warnings[0]
    lookup = table(tmp_path, content, missing=[999.9, "---"])
    assert np.isnan(lookup(0.5))
    assert "now run from 1 to 5" in lookup.warnings[0]


def test_gaps_in_arrays_and_grids():
    assert Table([0, 1, 4], [0, np.nan, 8], missing=np.nan).lookup(1.0) == pytest.approx(2)
    plane = np.add.outer(KNOTS, KNOTS).astype(float)
    plane[1, :2] = -999
    assert Table((KNOTS, KNOTS), plane, missing=-999).lookup(5.0, np.array([0, 5])) == pytest.approx([5, 10])
    plane[0, 0] = -999
    with pytest.raises(ModelError, match="cannot be bridged"):
        Table((KNOTS, KNOTS), plane, missing=-999).lookup(0.0, 0.0)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([18, 24, 30, 999.9], "999.9"),
        ([-5, 2, 14, -999, -999], "-999"),
        ([5000, 40000, 300000, -9999], "-9999"),
        ([0, 0, 0.1, 0.3, 0.8, 1.1, 1.5, 99.99], "99.99"),
        ([1, 3, 12, 40, 200, 999], None),
        ([950, 1013, 1002, 999.9], None),
        ([5, 10, 12, 99.9], None),
        ([-20, -150, -60, -99], None),
    ],
)
def test_a_code_among_ordinary_values_warns(tmp_path, values, code):
    warnings = table(tmp_path, series(values)).warnings
    assert [warning.split("missing = ")[1] for warning in warnings] == ([f"{code}."] if code else [])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sheet": "a"}, "no workbook"),
        ({"sheet": 1.5}, "not a name"),
        ({"rows": "BE"}, "a value for each column"),
        ({"rows": {"age": []}}, "a value for each column"),
        ({"knots": [0, 1]}, "knots has no meaning"),
        ({"layout": "matrix", "knots": [0, 0]}, "repeated"),
        ({"layout": "matrix", "knots": ["a", "b"]}, "no list of numbers"),
        ({"layout": "row"}, "Did you mean 'rows'"),
        ({"missing": True}, "marks no gap"),
        ({"date_order": "dmy"}, "without dates"),
        ({"variable": "t"}, "no raster"),
        ({"projected": "yes"}, "neither true nor false"),
    ],
)
def test_keys_that_make_no_sense(tmp_path, keys, words):
    with pytest.raises(ModelError, match=words):
        table(tmp_path, listing([0, 5]), **keys)


SCRAPS = ["age", "v", "0", "1", "5", "0-4", "X1", "Jan", "NA", "Total", "=A1", *'.;-+"# \t[)/é', *",,,,,\n\n\n"]


def written(rows, delimiter):
    if delimiter in ("left", "right"):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        pad = str.ljust if delimiter == "left" else str.rjust
        return "".join("  ".join(map(pad, row, widths)) + "\n" for row in rows)
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


@SEEDED
@given(st.data())
def test_a_table_in_any_dialect_is_read_right_or_refused(tmp_path, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    knots = sorted(data.draw(st.sets(st.integers(0, 99), min_size=2, max_size=6)))
    values = [data.draw(st.integers(10**3, 10**6)) / 4 for _ in knots]
    band = one_of("{0}", "{0}-{1}", "{0} to {1} years", "[{0},{2})", "Y{0}-{1}")
    labels = [band.format(low, high - 1, high) for low, high in zip(knots, [*knots[1:], 120], strict=True)]
    marks = str.maketrans(one_of({",": ""}, {",": "", ".": ","}, {}, {",": ".", ".": ","}, {",": " "}))
    cells = [f"{value:,.2f}".translate(marks) + one_of("", "", "*", " (a)") for value in values]
    columns = [["age", *labels], ["v", *cells], ["other name", *(one_of("7", "New York", "") for _ in knots)]]
    layout = one_of("columns", "rows")
    rows = columns if layout == "rows" else list(zip(*data.draw(st.permutations(columns)), strict=True))
    delimiter = one_of(",", ";", "\t", "|", " ", "left", "right")
    content = one_of("", "Table 1; people, by age\n\n") + written(rows, delimiter) + one_of("", "\n* a guess, 2019\n")
    try:
        lookup = table(tmp_path, content, one_of("utf-8", "utf-16", "cp1250"), layout=layout)
    except ModelError:
        assert delimiter in (" ", "left", "right")
    else:
        assert_steps(lookup, knots, values)


@SEEDED
@given(
    st.lists(st.sampled_from(SCRAPS), max_size=30).map("".join),
    st.sampled_from(["columns", "rows", "matrix"]),
    st.booleans(),
)
def test_any_text_is_read_or_refused(tmp_path, text, layout, has_header):
    try:
        assert table(tmp_path, "age,v\n" * has_header + text, layout=layout).inputs in (1, 2)
    except ModelError as error:
        assert "table.csv" in str(error)
