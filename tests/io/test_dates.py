"""Measured series: dates in any usual spelling, gaps, time zones and pandas's index."""

import csv
import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msfem_dolfinx import AccuracyWarning, InputError, read_schedule
from msfem_dolfinx.cli.main import main

DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%d %B %Y"]
CLOCKS = [" %H:%M", "T%H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", "T%H:%MZ", " %H:%M+01:00", "|%H:%M"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("series") / "q.csv"

    def read(text, *column, unit="hour", **options):
        path.write_text(text)
        table = read_schedule(path, *column, unit=unit, **options)
        return table.t.tolist(), table.values.tolist()

    return read


@given(
    st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(DAYS),
    st.sampled_from(CLOCKS),
    st.sampled_from(",;\t"),
    st.sampled_from(["", "Well 7, exported 2021-03-05\n", "# from 01/02/2003\n\n"]),
    st.booleans(),
)
def test_any_spelling_gives_the_same_table(read, first, day, clock, mark, title, newest_first):
    hours, first = 37 * np.arange(30), first.replace(second=0, microsecond=0)
    rows = [f"{first + timedelta(hours=int(h)):{day}{clock}}|{h + 0.5}" for h in hours]
    rows = ["Date|Time|Q" if "|" in clock else "Date|Q", *rows[:: -1 if newest_first else 1]]
    text = "\n".join(rows).replace("|", mark)
    text = text.replace(".5", ",5") if mark == ";" and "." not in day + clock else text
    assert read(title + text) == (hours.tolist(), (hours + 0.5).tolist())


@pytest.mark.parametrize(
    "text",
    [
        ",date,Q\n0,2021-02-28,4\n1,2021-03-01,6",
        ",Q\n2021-02-28,4\n2021-03-01,6",
        ",Q\n0,4\n24,6",
        'site,day,Q\nA7,"Feb 28, 2021",4\nA7,"Mar 1, 2021",6',
        "MESS_DATUM;Q\n2021022806;4\n2021030106;6",
        "2021-02-28 24:00 4\n2021-03-02 00:00 6",
        "t,Q\n2021-03-27T12:00+01:00,4\n2021-03-28T13:00+0200,6",
        "datetime\tzone\tQ\n2021-03-13 12:00\tEST\t4\n2021-03-14 13:00\tEDT\t6",
        "d,Q\n2021-03-13 12:00 EST,4\n2021-03-14 13:00 EDT,6",
        "d;Zone;Q\n27.03.2021 12:00;MEZ;4\n28.03.2021 13:00;MESZ;6",
        "d,offset,Q\n2021-03-27 12:00,+01:00,4\n2021-03-28 13:00,+02:00,6",
        "d\tQ\n2021-03-27 12:00:00 +0100\t4\n2021-03-28 13:00:00 +0200\t6",
        "time,date,Q\n24:00,2021-02-28,4\n00:00,2021-03-02,6",
        "d,t,h,Q\n3/13/2021,12:00,AM,4\n3/13/2021,24:00,,6",
        'd,Q\n"3/13/2021, 12:00\u202fAM",4\n"3/14/2021, 00:00",6',
        "d,Q\n31-Dec-68,4\n01-Jan-69,6",
        "d,Q\n31-Dec-49,4\n01-Jan-50,6",
        "d,well,Q\n2021-02-28,Well #2,4\n2021-03-01,Well #2,6",
        "Serial number:\n2012345\nDate,Q\n2021-02-28,4\n2021-03-01,6",
    ],
)
def test_one_day_apart(read, text):
    assert read(text) == ([0, 24], [4, 6])


@pytest.mark.parametrize("index", [("2021-02-28 00:30", "2021-03-01 00:30"), ("0.5", "24.5")])
def test_an_index_is_the_time_beside_a_temperature(read, index):
    text = ",T,Q\n{},280,4\n{},290,6".format(*index)
    assert read(text, "Q", start="2021-02-28") == ([0.5, 24.5], [4, 6])


@pytest.mark.parametrize("column", ["Δh", 2])
def test_a_date_and_its_time_are_two_columns_between_spaces(read, column):
    text = "Date Time Δh T\n2021-01-01 00:00 4 280\n2021-01-01 01:00 −6 290"
    assert read(text, column) == ([0, 1], [4, -6])


def test_months_zones_and_an_index_of_whole_times(read):
    assert read("month,Q\n202012,4\n202101,6", unit="day") == ([0, 31], [4, 6])
    text = "d,zone,Q\n2021-01-14 00:00,EST,4\n2021-01-14 01:00,EST,6"
    assert read(text, start="2021-01-14T00:00Z") == ([5, 6], [4, 6])
    for text in (",a,Q\n0.0,1,4\n10.0,2,6", ",a,Q\n0,2,4\n10,1,6"):
        assert read(text, "Q") == ([0, 10], [4, 6])
    assert read("t,p\n0,1\n1,20000101\n2,2\n3,3") == ([0, 1, 2, 3], [1, 20000101, 2, 3])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",a,Q\n0,1,4\n10,2,6", "time must pick.*'a', 'index'"),
        ("t,Q,updated\n0,4,2021-03-01\n1,6,2021-03-05", "time must pick.*'t', 'updated'"),
        ("date,time,Q\n2021-01-01,0600,4\n2021-01-02,1800,6", "time must pick"),
        ("d,site,at,Q\n2021-01-01,A,06:00,4\n2021-01-02,A,18:00,6", "not beside the date"),
        ("date,Q\n44254,4\n44255,6", "plain numbers"),
        ("d,Q\n21/01/01,4\n21/01/02,6", "year-first"),
        ("t Q b\n0 1 5\n1   6\n2 3 7", "line 3 has fewer entries"),
        ("d,Q\n2021-01-01,1\n2021-01-02, -   \n2021-01-03,2", "line 3.*Write 0 or NA"),
        ("d,Q\n2021-01-01,1\n2021-01-02,NA\n2021-01-03,<0.5", "line 4.*'<0.5'"),
        ("d;Q\n14.3.2021 10.00;1\n15.3.2021 11.00;2", "'<date> 10.00'"),
    ],
)
def test_nothing_is_guessed_or_dropped(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, "Q")


def test_rows_without_a_value_are_left_out(read):
    with pytest.warns(AccuracyWarning, match="2 row.*line 3"):
        found = read("d,Q\n2021-01,4\n2021-02,NA\n2021-03,\n2021-04,6", unit="day")
    assert found == ([0, 90], [4, 6])
    with pytest.warns(AccuracyWarning, match="1 row.*line 2"):
        assert read("d,Q\n2021-01,\n2021-02,4\n2021-03,6", "Q", unit="day") == ([0, 28], [4, 6])


def test_what_the_file_leaves_open_is_asked_for(read):
    text = "d,Q\n01/02/2021,4\n01/03/2021,6"
    with pytest.raises(InputError, match=r"line 2: '01/02/2021'.*day-first"):
        read(text)
    assert read(text, dates="month-first", start="2021-01-01") == ([24, 48], [4, 6])
    assert read(text, dates="day-first", unit="day") == ([0, 28], [4, 6])
    with pytest.raises(InputError, match="needs a unit"):
        read(text, unit=None)
    text = "from,to,Q\n2021-01-01,2021-01-02,4\n2021-01-02,2021-01-05,6"
    with pytest.raises(InputError, match=r"time must pick.*'from', 'to'"):
        read(text)
    assert read(text, time="to", unit="day") == ([0, 3], [4, 6])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2021-02-30,5", "'2021-02-30' is not a date"),
        ("2021-02-02,5", "t must rise, but is 2021-02-02 after 2021-02-02"),
        ("2021-02-03,high", "'high' is not a number"),
        ("2021-02-03,inf", "infinite"),
        ("sum,5", "no date"),
    ],
)
def test_a_bad_row_is_named(read, row, cause):
    with pytest.raises(InputError, match=f"line 4.*{cause}"):
        read(f"d,Q\n2021-02-01,4\n2021-02-02,6\n{row}\n2021-03-01,1")


def test_a_case_shares_one_start_and_dates_its_record(tmp_path):
    (tmp_path / "a.csv").write_text("d,Q\n2021-02-27T00:00+01:00,4\n2021-02-28T12:00+01:00,6\n")
    (tmp_path / "b.csv").write_text("d;Q\n20.02.2021;1\n01.03.2021;0\n")
    (tmp_path / "case.toml").write_text("""
        domain.cells = [2, 2]
        kappa.formula = "1"
        boundary.other.flux = "0"
        tables.a = { file = "a.csv", between = "step" }
        tables.b = { file = "b.csv", between = "step" }
        wells.w = { at = [0.5, 0.5], rate = "a(t) + b(t)" }
        time = { unit = "day", start = 2021-02-28, step = 1, end = 2 }
    """)
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["stored"] == pytest.approx(12)
    with (tmp_path / "record.csv").open() as file:
        assert [*csv.DictReader(file)][-1]["date"] == "2021-03-02 00:00:00+01:00"
