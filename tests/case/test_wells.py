"""Wells, tables, capacity and Robin sides in a case file."""

import csv
import json
import math
import re
from functools import partial

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msfem_dolfinx as msfem
from msfem_dolfinx.case.case import Case
from msfem_dolfinx.case.formula import parse_formula
from msfem_dolfinx.case.timing import FormulaOfTime
from msfem_dolfinx.cli.main import main
from msfem_dolfinx.io.schedule_file import read_schedule
from msfem_dolfinx.problem.schedule import Antiderivative

solve = partial(msfem.solve, estimate="residual")

BOX = '[domain]\ncells = [8, 8]\n[kappa]\nformula = "1"\n'
CLOSED = '[boundary]\nother = { flux = "0" }\n'
TIME = "[time]\nstep = 0.25\nend = 1\n"
PUMP = '[tables]\npump = { t = [0, 0.1, 0.7], values = [2, 0, 1], between = "step" }\n'


def command(tmp_path, text, name="run", *more, status=0):
    (tmp_path / "case.toml").write_text(text)
    assert (
        main([name, str(tmp_path / "case.toml"), "--out", str(tmp_path / "out"), *more]) == status
    )
    if name == "run" and not status:
        return json.loads((tmp_path / "out/summary.json").read_text())


def solved(tmp_path, text):
    (tmp_path / "case.toml").write_text(text)
    case = Case(tmp_path / "case.toml", MPI.COMM_WORLD)
    return solve(case.problem, **case.keys.time.given() if case.keys.time else {})


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["implicit-euler", "sbdf2"])
@pytest.mark.parametrize(
    ("keys", "volume"),
    [
        (CLOSED + '[wells]\nw = { at = [0, 0], rate = "pump(t)" }\n', 0.5),
        (CLOSED + '[wells]\nw = { at = [0, 0], rate = "pump(2*t % 1) * t" }\n', 0.2575),
        (CLOSED + '[wells]\nw = { at = [0, 0], rate = "where(abs(t - 0.3) < 1e-6, 1e6, 0)" }\n', 2),
        (CLOSED + '[wells]\nw = { at = [0, 0], rate = "floor(3*t) + ceil(t - 0.9)" }\n', 1.1),
        (CLOSED + 'left = { flux = "pump(t)" }\n', 0.5),
        (CLOSED + 'left = { flux = "y * pump(t) * t" }\n', 0.1325),
        (CLOSED + '[equation]\nsource = "2 * x * pump(t)"\n', 0.5),
        (CLOSED + '[equation]\nsource = "where(t % 0.4 < 0.1 and x < 0.5, 2, 0)"\n', 0.3),
        (CLOSED + '[equation]\nsource = "floor(4*x) + y % 0.25"\n', 1.625),
        (CLOSED + '[equation]\nsource = "abs(abs(x - 0.5))"\n', 0.25),
    ],
)
def test_a_schedule_delivers_its_volume(keys, volume, scheme, tmp_path):
    solution = solved(tmp_path, BOX + keys + PUMP + TIME + f'scheme = "{scheme}"')
    assert solution.stored == pytest.approx(volume, rel=1e-8)


@pytest.mark.parametrize("flux", ["pump(t)", "2 * y * pump(t)"])
@pytest.mark.slow
def test_a_multiscale_space_takes_in_the_volume_of_a_flux(flux, tmp_path):
    keys = f'left = {{ flux = "{flux}" }}\n[basis]\ncoarse = [2, 2]\nmodes = 4\n'
    summary = command(tmp_path, BOX + CLOSED + keys + PUMP + TIME + 'scheme = "sbdf2"')
    assert summary["stored"] == pytest.approx(0.5, rel=1e-8)


@pytest.mark.slow
@given(st.floats(0.003, 0.5), st.floats(0.05, 0.95))
def test_a_square_wave_switches_where_it_should(period, duty):
    formula = parse_formula("where(t % p < d * p, 1, 0)", ["t", "p", "d"])
    wave = FormulaOfTime("wave", formula, lambda: {"p": period, "d": duty})
    starts = period * np.arange(math.ceil(1 / period))
    switches = np.sort([*starts[1:], *(starts + duty * period)])
    jumps = wave.jumps(1.0)
    assert jumps[jumps < 0.999999] == pytest.approx(switches[switches < 0.999999], abs=1e-12)
    on = np.minimum(1 - starts, duty * period).sum()
    assert Antiderivative(wave, 1.0)(1.0) == pytest.approx(on, abs=1e-11)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (b"0,1.5\n10,-2\n", None),
        (b"\xef\xbb\xbfTime (d),Rate (m3/d)\r\n0,1.5\r\n10,-2\r\n,\r\n", None),
        (b"Pumping test 3\nZeit;Rate\n0;1,5\n10;-2\n", None),
        ("t\trate\n0\t1.5\n10\t-2\n".encode("utf-16"), None),
        (b"# days  rate\n 0  1.5D0\n 10  -2\n", None),
        (b'"time","rate","note"\n0,1.5,"start"\n10,-2,"stop"\n', None),
        (b",t,q\n0,0,1.5\n1,10,-2\n", None),
        (b"other,pump,t\n7,1.5,0\n7,-2,10\n", None),
        (b"t,a,Q (l/s)\n0,7,1.5\n10,7,-2\n", "q"),
        (b"0,7,1.5\n10,7,-2\n", 2),
        (b"time_s,T\n0,1.5\n10,-2\n", None),
        (b"T,t,note\n1.5,0,7\n-2,10,7\n", "T"),
        (b"hours,T/C,pump\n0,20,1.5\n10,30,-2\n", None),
        (b"RATE,T\n1.5,0\n-2,10\n", None),
    ],
)
def test_tables_as_people_save_them(content, column, tmp_path):
    (tmp_path / "rates.csv").write_bytes(content)
    table = read_schedule(tmp_path / "rates.csv", column, name="pump")
    assert (list(table.t), list(table.values)) == ([0, 10], [1.5, -2])


def test_rising_temperatures_are_not_taken_for_times(tmp_path):
    (tmp_path / "wall.csv").write_text("time_s,T\n0,0\n10,100\n60,400\n")
    assert read_schedule(tmp_path / "wall.csv")(60.0) == 400


def test_a_row_counter_is_not_taken_for_time(tmp_path, capsys):
    (tmp_path / "q.csv").write_text("row,day,Q\n0,0,4\n1,10,6\n2,20,0\n")
    keys = f'{BOX}{CLOSED}{RATE}[time]\nstep = 1\nend = 30\n[tables.q]\nfile = "q.csv"\n'
    keys += 'between = "step"\n'
    command(tmp_path, keys, status=2)
    assert "time must pick the column of the times from 'row', 'day'" in capsys.readouterr().err
    assert command(tmp_path, keys + 'time = "day"')["stored"] == pytest.approx(100)


RATE = '[wells]\nw = { at = [0.5, 0.5], rate = "q(t)" }\n'


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('[capacity]\nformula = "x - 0.1"', r"capacity must be finite and positive.*\[0.0625"),
        ("[wells]\nw = { at = [2, 0], rate = 1 }", r"wells.w: the point \[2.0, 0.0\] is outside"),
        ("[wells]\nw = { rate = 1 }", "wells.w needs a point"),
        ("[wells]\nw = { at = [0.5, 0.5], rate = 1, value = 0 }", "wells.w: give exactly one"),
        ('[wells]\nw = { at = [0.5, 0.5], rate = "x" }', "wells.w.rate.*'x' is not a known"),
        ("[output]\nprobes = { p = [0, -1] }", "probes.p.*outside"),
        ("[boundary]\nleft = { value = 1, transfer = 1, ambient = 0 }", "boundary.left: give"),
        ("[boundary]\nleft = { transfer = 1 }", "boundary.left: transfer and ambient"),
        ('[boundary]\nleft = { transfer = "t", ambient = 0 }', "left cannot change with time"),
        ("[tables]\nq = { t = [0, 2, 1], values = [1, 2, 3] }", "tables.q: t must rise.*row 3"),
        ("[tables]\nq = { t = [0, 2], values = [1] }", "tables.q needs one value"),
        ("[tables]\nsin = { t = [0], values = [1] }", "tables.sin"),
        (RATE + "[tables]\nq = { t = [0, 0.9], values = [1, 2] }", "tables.q covers.*to 0.9"),
        (RATE + '[tables]\nq = { t = [0.1], values = [1], between = "step" }', "from 0.1 on"),
        (
            '[equation]\nsource = "x * q(2*t)"\n[tables]\nq = { t = [0, 1], values = [1, 2] }',
            "tables.q covers",
        ),
        ('[equation]\nsource = "pump(u)"\n' + PUMP, "only t and parameters"),
        ('[equation]\nsource = "2 * pump"\n' + PUMP, r"write pump\(t\)"),
        ('[tables]\nq = { file = "falls.csv" }', "tables.q.*falls.csv: line 4: t must rise"),
        ('[tables]\nq = { file = "gap.csv" }', "gap.csv: line 3"),
        ('[tables]\nq = { file = "wide.csv" }', "column must pick.*'a', 'b'"),
    ],
)
def test_bad_input_names_its_place(keys, words, tmp_path, capsys):
    (tmp_path / "falls.csv").write_text("t,q\n0,1\n2,1\n1,1\n")
    (tmp_path / "gap.csv").write_text("t,q\n0,1\n1,\n2,1\n")
    (tmp_path / "wide.csv").write_text("t,a,b\n0,1,2\n2,1,2\n")
    command(tmp_path, BOX + TIME + keys, "check", status=2)
    assert re.search(words, capsys.readouterr().err)


@pytest.mark.slow
def test_a_run_writes_its_answers(tmp_path):
    keys = """
        [capacity]
        formula = "4"
        [equation]
        initial = "10 - 2*x"
        [boundary]
        left = { value = "10" }
        right = { transfer = "0.5", ambient = "4" }
        other = { flux = "0" }
        [output]
        probes = { "_a $\\\\b$, c" = [0.3, 0.3] }
        flux = true
    """
    summary = command(tmp_path, BOX + TIME + keys)
    assert summary["flows"] == pytest.approx({"left": 2, "right": -2, "other": 0})
    assert summary["probes"] == pytest.approx({"_a $\\b$, c": 9.4})
    assert summary["stored"] == pytest.approx(36) and not summary["warnings"]
    assert summary["sides"]["top"] == "closed" and "ambient 4" in summary["sides"]["right"]
    rows = list(csv.DictReader((tmp_path / "out/record.csv").read_text().splitlines()))
    assert [float(row["volume_left"]) for row in rows] == pytest.approx([0, 0.5, 1, 1.5, 2])
    frame = meshio.read(max((tmp_path / "out/series").glob("*.vtu")))
    assert frame.cell_data["flux"][0] == pytest.approx(np.tile([2, 0, 0], (64, 1)))


@pytest.mark.slow
def test_default_sides_far_from_the_data(tmp_path, capsys):
    keys = BOX + TIME + "[equation]\ninitial = 293\n[boundary]\n"
    summary = command(tmp_path, keys)
    assert "(left, right, bottom, top) are held at u = 0" in summary["warnings"][0]
    assert summary["sides"]["top"] == "u = 0, by default"
    capsys.readouterr()
    command(tmp_path, keys + "other = { value = 0 }", "check")
    printed = capsys.readouterr()
    assert re.search(r"side top +u = 0\n", printed.out) and "warning" not in printed.err


@pytest.fixture
def named_mesh(tmp_path):
    """Four triangles around the point `well`, whose left edge is `inlet`."""
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 0]]
    cells = [
        ("vertex", [[4]]),
        ("line", [[0, 3]]),
        ("triangle", [[k, (k + 1) % 4, 4] for k in range(4)]),
    ]
    tags = {key: [[1], [2], [3] * 4] for key in ("gmsh:physical", "gmsh:geometrical")}
    names = {"well": [1, 0], "inlet": [2, 1], "rock": [3, 2]}
    mesh = meshio.Mesh(points, cells, cell_data=tags, field_data=names)
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22", binary=False)
    return '[domain]\nmesh = "a.msh"\n[kappa]\nformula = "1"\n'


def test_named_points_and_curves(named_mesh, tmp_path):
    probe = "[output]\nprobes = { p = [0.5, 0.5] }\n"
    # The centre is tied to the four corners with a stiffness of 4.
    held = solved(tmp_path, named_mesh + probe + "[boundary]\nwell = { value = 1 }")
    assert held.probes["p"] == 1 and held.flows["well"] == pytest.approx(4)
    fed = solved(tmp_path, named_mesh + probe + "[wells]\nwell = { rate = 2 }")
    assert fed.probes["p"] == pytest.approx(0.5)
    keys = CLOSED + 'right = { value = 0 }\n[wells]\nfeed = { at = "inlet", rate = 3 }'
    assert solved(tmp_path, named_mesh + probe + keys).probes["p"] == pytest.approx(1.5)
    with pytest.raises(msfem.InputError, match=r"boundary\.left and boundary\.inlet"):
        solved(tmp_path, named_mesh + "[boundary]\nleft = { value = 1 }\ninlet = { flux = 1 }")


@pytest.mark.slow
def test_a_sweep_over_a_rate_and_over_a_capacity(tmp_path):
    keys = '[equation]\nparameters = { q = 1, c = 1 }\n[capacity]\nformula = "c"\n'
    text = BOX + TIME + CLOSED + PUMP + keys + '[wells]\nw = { at = [0, 0], rate = "q * pump(t)" }'
    command(tmp_path, text, "sweep", "--vary", "q=2,6")
    runs = json.loads((tmp_path / "out/sweep.json").read_text())["runs"]
    assert [(run["stored"], run["flow_w"]) for run in runs] == [
        pytest.approx(p) for p in ((1, 2), (3, 6))
    ]
    command(tmp_path, text, "sweep", "--vary", "c=2,6")
    runs = json.loads((tmp_path / "out/sweep.json").read_text())["runs"]
    assert [run["stored"] for run in runs] == pytest.approx([0.5, 0.5])
    assert runs[0]["u_max"] > runs[1]["u_max"]
