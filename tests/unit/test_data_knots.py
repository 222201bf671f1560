"""Bands, dates and months as knots."""

import datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sheet_files import assert_steps, listing, table

from r0fem import ModelError, Table

SEEDED = settings(max_examples=80, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize(
    "labels",
    [
        "0-4|5-9|10-14|15+",
        "00–04|05—09|10 - 14|15 +",
        "0-5|5-10|10-15|>15",
        "<5|5-9|10-14|>14",
        "≤4|5-9|10-14|≥15",
        "[0,5)|[5,10)|[10,15)|[15,Inf)",
        "[0,5]|(5,10]|(10,15]|(15, inf]",
        "(-Inf,5)|[5.0, 10.0)|[10,15[|15+",
        "Y_LT5|Y5-9|Y10-14|Y_GE15",
        "Under 5 years|5 to 9 years|10 to 14 years|15 years and over",
        "Aged 4 years and under|Aged 5 to 9 years|Age 10-14|aged 15 or older",
        "00_04|05_09|10_14|15_plus",
        "age_0_4|age_5_9|age_10_14|age15plus",
        "0-4y|5-9 yrs|10-<15|15+ (a)",
        "X0.4|X5.9|X10.14|X15.",
        "X.0.5.|X.5.10.|X.10.15.|X.15.Inf.",
        "unter 5 Jahre|5 bis unter 10 Jahre|10 bis unter 15 Jahre|15 Jahre und mehr",
        "Moins de 5 ans|5 à 9 ans|De 10 a 14 años|15 ans ou plus",
        "0～4歳|５～９歳|10～14歳|15歳以上",
        "0|5|10|15+",
        "0+|5+|10+|15+",
    ],
)
def test_bands_however_they_are_spelt(tmp_path, labels):
    assert_steps(table(tmp_path, listing(labels.split("|"))), [0, 5, 10, 15])


def test_the_bands_that_pandas_cuts(tmp_path):
    bands = pd.cut([1, 7, 3000], [0, 2.5, 1000, float("inf")])
    assert_steps(table(tmp_path, pd.DataFrame({"age": bands, "v": [1, 2, 3]}).to_csv()), [0, 2.5, 1000])


@pytest.mark.parametrize(
    ("labels", "knots"),
    [
        ("Under 1|1-4|5", [0, 1, 5]),
        ("01-04|05-09|10-12", [1, 5, 10]),
        ("2010-11|2011-12", [2010, 2011]),
        ("2000-04|2005-09", [2000, 2005]),
        ("0-0,5|0,5-1,5", [0, 0.5]),
        ("2019-02|2019-03|2020-01", [1, 2, 12]),
        ("2019M02|2020M01", [1, 12]),
        ("201902|202001", [1, 12]),
        ("02/2019|01/2020", [1, 12]),
        ("Feb 2019|January 2020", [1, 12]),
        ("Dec|jan|FEB.|Sept", [11, 0, 1, 8]),
        ("März|août|Okt|dic", [2, 7, 9, 11]),
        ("2019-02-01|2020-03-01", [31, 425]),
        ("20190201|20200301", [31, 425]),
        ("2019020106|2019020112", [31.25, 31.5]),
        ("2019-01-01T06:00:00Z|2019-01-02 18:00", [0.25, 1.75]),
        ("2019-01-01T00:00+01:00|2019-01-02T07:00+02:00", [0, 1.25]),
        ("1/13/2019 12:00 AM|1/13/2019 6:00 PM", [12, 12.75]),
        ("01.02.2019|13.02.2019", [31, 43]),
        ("1 Feb 2019|Wed, 13th February 2019", [31, 43]),
        ("Feb 1, 2019|Feb 13, 2019", [31, 43]),
        ("2019年2月1日|2019年2月13日", [31, 43]),
        ("01-01|01-31|03-01", [0, 30, 59]),
        ("02-29|03-01", [59, 60]),
    ],
)
def test_dates_and_months_and_what_resembles_them(tmp_path, labels, knots):
    assert_steps(table(tmp_path, listing(labels.split("|"))), knots)


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ("01-01|02-01|03-01", 'ambiguous.*date_order = "dm".*date_order = "md"'),
        ("0-4|03-01", "row 3: '03-01'.* runs backwards"),
        ("0-4|5-Sep|Oct-14|15-19", "row 3: '5-Sep'.*spreadsheet"),
        ("1-Apr|5-Sep|Oct-14", "row 4: 'Oct-14'.*spreadsheet"),
        ("0-4|5-9|0-14", "overlaps"),
        ("60-64|65+|85+", "row 4: '85\\+'.* overlaps '65\\+' of row 3"),
        ("0-5 months|6-11 months|1-4 years", "months.*years"),
        ("<-5|-5-0", "no lower end"),
        ("2019-02-28|2019-02-30", "row 3: '2019-02-30'.* not a number, a band or a date"),
        ("13/01/2019|01/14/2019", "row 3.*not written as"),
        ("31/01/50|31/01/99", "century"),
        ("young|old", "row 2: 'young'"),
    ],
)
def test_doubtful_knots_are_refused(tmp_path, labels, words):
    with pytest.raises(ModelError, match=words):
        table(tmp_path, listing(labels.split("|")))


def test_the_order_of_dates_can_be_given(tmp_path):
    content = listing(["01/02/2019", "01/03/2019"])
    with pytest.raises(ModelError, match='date_order = "dmy"'):
        table(tmp_path, content)
    assert_steps(table(tmp_path, content, date_order="dmy"), [31, 59])
    assert_steps(table(tmp_path, content, date_order="mdy"), [1, 2])
    with pytest.raises(ModelError, match="does not fit"):
        table(tmp_path, content, date_order="ymd")


def test_a_date_in_several_columns(tmp_path):
    content = "YEAR,MO,DY,v\n2019,2,1,1\n2020,1,2,2\n"
    assert_steps(table(tmp_path, content, inputs=[["YEAR", "MO", "DY"]]), [31, 366])
    assert_steps(table(tmp_path, content, inputs=[["YEAR", "MO"]]), [1, 12])
    with pytest.raises(ModelError, match="order year, month, day"):
        table(tmp_path, content, inputs=[["DY", "MO", "YEAR"]])


def test_the_dates_of_a_workbook_are_read_as_they_are_shown(tmp_path):
    rows = [["age", "v"], [datetime.date(2019, 2, 1), 1], [datetime.datetime(2019, 3, 1), 2]]
    assert_steps(table(tmp_path, {"a": rows}), [31, 59])
    book = openpyxl.load_workbook(tmp_path / "table.xlsx")
    for cell in book["a"]["A"]:
        cell.number_format = "mmm-yy"
    book.save(tmp_path / "table.xlsx")
    assert_steps(Table(["age"], "v", "step", file=tmp_path / "table.xlsx").lookup, [1, 2])
    with pytest.raises(ModelError, match="spreadsheet may have turned a band"):
        table(tmp_path, {"a": [*rows[:2], ["15-19", 2]]})


def test_dates_that_have_lost_their_format_warn(tmp_path):
    assert "since 1900" in table(tmp_path, "Date,v\n43466,1\n43467,2\n", inputs=["date"]).warnings[0]


def test_a_leap_year_and_a_longer_series_against_a_period(tmp_path):
    days = pd.date_range("2020-01-01", "2021-12-31").strftime("%Y-%m-%d")
    lookup = table(tmp_path, listing(days[:366]), period=365)
    assert (lookup(364.5), lookup(365.5)) == (365, 1)
    assert "leap year" in lookup.warnings[0]
    assert table(tmp_path, listing(days[:366]), period=366).warnings == ()
    with pytest.raises(ModelError, match="counted in days, and run from 0 to 730"):
        table(tmp_path, listing(days), period=365)


@pytest.mark.parametrize(
    ("labels", "interpolation", "words"),
    [
        ("0-4|10-14", "step", "does not follow on from '0-4'"),
        ("[0,4)|[5,9)", "step", "does not follow on"),
        ("(-1, 4]|(4, 9]", "step", "a year later"),
        ("0-4|5-9", "linear", 'interpolation = "step"'),
        ("0-4|5+|Unknown", "step", "'Unknown' is no knot"),
    ],
)
def test_bands_that_may_mislead_warn(tmp_path, labels, interpolation, words):
    (warning,) = table(tmp_path, listing(labels.split("|")), interpolation=interpolation).warnings
    assert words in warning


def test_single_years_may_be_interpolated(tmp_path):
    assert table(tmp_path, listing(["Under 1", "1", "2", "3+"]), interpolation="linear").warnings == ()


@SEEDED
@given(
    st.dates(datetime.date(1975, 1, 1), datetime.date(2025, 1, 1)),
    st.sampled_from([1, 7, 30]),
    st.integers(2, 40),
    st.sampled_from(
        ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%d-%b-%y", "%B %d, %Y"]
    ),
)
def test_dates_are_read_right_or_refused(tmp_path, start, step, count, spelling):
    days = [start + datetime.timedelta(step * index) for index in range(count)]
    try:
        lookup = table(tmp_path, listing([day.strftime(spelling) for day in days]))
    except ModelError as error:
        assert "ambiguous" in str(error)
    else:
        assert_steps(lookup, [(day - datetime.date(start.year, 1, 1)).days for day in days])
