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
    ],
)
def test_one_day_apart(read, text):
    assert read(text) == ([0, 24], [4, 6])


@pytest.mark.parametrize("index", [("2021-02-28 00:30", "2021-03-01 00:30"), ("0.5", "24.5")])
def test_an_index_is_the_time_beside_a_temperature(read, index):
    text = ",T,Q\n{},280,4\n{},290,6".format(*index)
    assert read(text, "Q", start="2021-02-28") == ([0.5, 24.5], [4, 6])


def test_rows_without_a_value_are_left_out(read):
    with pytest.warns(AccuracyWarning, match="2 row.*line 3"):
        found = read("d,Q\n2021-01,4\n2021-02,NA\n2021-03,\n2021-04,6", unit="day")
    assert found == ([0, 90], [4, 6])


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
