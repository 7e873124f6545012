"""Eclipse decks: their syntax against OPM's parser, and their grids."""

import random
import warnings

import numpy as np
import pytest
from launch import ROOT

from msfem_dolfinx import AccuracyWarning, InputError, read_field

pytestmark = pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
SAMPLES = ROOT / "tests/io/samples/decks"
MILLIDARCY = 9.869233e-16
DECK = "DIMENS\n 2 1 2 /\nPERMX\n 1 2 3 4 /\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "A.DATA").write_text(text)
        return read_field(tmp_path / "A.DATA", **options)

    return read


@pytest.mark.parametrize(
    ("name", "top_then_bottom"),
    [
        ("endbox", [70, 70, 1000, 1000]),
        ("multiply", [200] * 4),
        ("paths", [100] * 4),
        ("comma", [1, 2, 3, 4]),
    ],
)
def test_syntax(name, top_then_bottom):
    assert read_field(SAMPLES / f"{name}.DATA").values[::-1].ravel().tolist() == top_then_bottom


def test_text_after_the_first_keyword(read):
    assert (read_field(SAMPLES / "first.grdecl", shape=[2, 2]).values == [100, 1]).all()
    assert (read("PERMX in mD\n4*7 /", shape=[2, 2]).values == 7).all()


@pytest.mark.parametrize(
    "text",
    [
        "DIMENS 2 1 2 /\nPERMX 1 2 3 4 /",
        "DIMENS 2 1\n 2 /\nPERMX 1 2\n 3 4 /",
        "DIMENS 3 axes\n 2 1 2 /\nPERMX 100 mD at most\n 1 2 3 4 /",
        "DIMENS\n 2 1 2 /\nPORO\n 1 2 3 4 /\nCOPY\n PORO PERMX /\n/",
        DECK + "FAULTS\n PERMY 1 1 1 1 1 1 X /\n BOX 1 1 1 1 1 1 X /\n/\nMAPUNITS\n METRES /",
    ],
)
def test_what_opm_would_not_read_but_has_one_meaning(read, text):
    assert read(text).values.tolist() == [[3, 4], [1, 2]]


def test_a_missing_permy_is_permx():
    with pytest.warns(AccuracyWarning, match="no PERMY, so PERMX"):
        values = read_field(SAMPLES / "no-permy.INC", shape=[2, 2, 2]).values
    assert values[:, 0, 0].tolist() == [[20, 20, 2], [200, 200, 20]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((SAMPLES / "tranz.DATA").read_text(), "not applied: TRANZ"),
        ((SAMPLES / "nnc.DATA").read_text(), "not applied: NNC"),
        ((SAMPLES / "zcorn.DATA").read_text(), "COORD, ZCORN.*from_file"),
        ((SAMPLES / "uneven-layers.DATA").read_text(), "uneven cells along z.*from_file"),
        (DECK + "PERMAVE\n 0.5 /", "not applied: PERMAVE"),
        (DECK + "EDIT\nPERMX\n 4*9 /", "PERMX in EDIT"),
        (DECK + "EDIT\nINCLUDE\n 'gone' /", "EDIT is not applied in full"),
        (DECK + "MULTIPLY PERMX 2 /\n/", "OPM skips it"),
        (
            DECK + "SOLUTION\nSCHEDULE\nMULTFLT\n F 0.1 /\n/\nINCLUDE\n",
            "SCHEDULE.*applied: MULTFLT",
        ),
        ("RUNSPEC\nDUALPORO\n" + DECK, "DUALPORO"),
    ],
    ids=range(10),
)
def test_what_is_not_applied_is_named(read, text, message):
    with pytest.warns(AccuracyWarning, match=message):
        read(text)


def test_a_radial_grid_is_refused():
    with pytest.raises(InputError, match="line 2: the keyword SPIDER"):
        read_field(SAMPLES / "spider.DATA")


@pytest.mark.slow
def test_a_bad_value_is_found_in_a_long_record(read):
    rows = ["1 2*3 4e-1"] * 300_000
    rows[250_000] = "1 2*3 -4"
    with pytest.raises(InputError, match="I=4 J=250001 K=1, line 250004: found -4"):
        read("DIMENS\n 4 300000 1 /\nPERMX\n" + "\n".join(rows) + " /")


def test_regions_may_be_the_facies(read):
    deck = DECK + "PROPS\nSWOF\n 0 0 1 0\n 1 1 0 0 /\nREGIONS\nSATNUM\n 1 1 2 1 /"
    assert read(deck, variable="SATNUM", facies={1: 5, 2: 6}).values.tolist() == [[6, 5], [5, 5]]


def random_deck(rng, folder):
    """A deck that OPM accepts, which takes the liberties of its syntax."""
    shape = nx, ny, nz = [rng.randint(2, 4) for _ in range(3)]
    box = whole = [1, nx, 1, ny, 1, nz]
    # OPM refuses to edit an array that it has copied down from the top layer.
    edited = rng.sample(["PERMX", "PERMY", "PERMZ"], rng.randint(2, 3))

    def keyword(name):
        name = rng.choice([name, name, name.lower()])
        return rng.choice(["", "  "]) + name + rng.choice(["", "", " ====", " /", " -- a/b", " 7"])

    def close():
        return rng.choice([" /", "\n/", "/ it's done", " / -- end"])

    def array(name, count, value, defaults=False):
        words = []
        while count:
            run = rng.randint(1, min(count, 3))
            word = "" if defaults and rng.random() < 0.3 else str(value())
            words.append(f"{run}*{word}" if run > 1 or not word else word)
            words.append(rng.choice([" ", " ", ", ", "\t", "\n", " -- 5 / 6\n", "\n\n"]))
            count -= run
        return f"{keyword(name)}\n{''.join(words)}{close()}\n"

    def number():
        return rng.choice([rng.randint(1, 99), round(rng.uniform(1, 9), 2), "2.5E+1", "1.5D1"])

    def bounds():
        chosen = [i for n in shape for i in sorted(rng.choices(range(1, n + 1), k=2))]
        kept = [rng.random() < 0.7 or i == 0 for i in range(6)]
        stated = [str(i) if keep else "1*" for i, keep in zip(chosen, kept, strict=True)]
        return " ".join(stated), np.where(kept, chosen, whole).tolist()

    def edit():
        name, text = rng.choice(["EQUALS", "ADD", "MULTIPLY", "COPY", "MINVALUE", "MAXVALUE"]), ""
        for _ in range(rng.randint(1, 3)):
            first, second = rng.sample(edited, 2)
            where = rng.choice(["", "6*", bounds()[0]])
            text += f" '{first}' {second if name == 'COPY' else number()} {where} /\n"
        return f"{keyword(name)}\n{text}/\n"

    size, widths = nx * ny * nz, [[rng.randint(1, 9) for _ in range(n)] for n in shape]
    grid = [f"D{axis}V\n{' '.join(map(str, w))} /\n" for axis, w in zip("XY", widths, strict=False)]
    layers = rng.randint(1, nz)
    grid += [f"DZ\n{' '.join(f'{nx * ny}*{w}' for w in widths[2][:layers])} /\n"]
    grid += [f"TOPS\n{nx * ny}*900 /\nPORO\n{size}*0.25 /\n"]
    grid += [array("MULTNUM", size, lambda: rng.randint(1, 2))]
    for name in ("PERMX", "PERMY", "PERMZ"):
        if name not in edited:
            grid += [f"BOX\n 1 {nx} 1 {ny} 1 1 /\n{array(name, nx * ny, number)}ENDBOX\n"]
        else:
            grid += [array(name, size, number)]
    for step in range(rng.randint(2, 8)):
        count = int(np.prod(np.subtract(box[1::2], box[::2]) + 1))
        match rng.randrange(7):
            case 0:
                text, box = bounds()
                grid += [f"{keyword('BOX')}\n{text}{close()}\n"]
            case 1:
                grid, box = [*grid, keyword("ENDBOX") + "\n"], whole
            case 2:
                grid += [array(rng.choice(edited), count, number, defaults=True)]
            case 3:
                (folder / "in" / f"{step}.inc").write_text(edit())
                grid += [f"INCLUDE\n '$HERE/{step}.inc' /\n"]
            case 4:
                grid += [f"SKIP\n{edit()}ENDSKIP\n"]
            case 5:
                name = rng.choice(["EQUALREG", "ADDREG", "MULTIREG"])
                grid += [f"{name}\n {edited[0]} {number()} {rng.randint(1, 2)} M /\n/\n"]
            case _:
                grid += [edit()]
    grid += [f"ENDBOX\nACTNUM\n{nx * ny}*1 "]
    grid += [" ".join(rng.choice("1110") for _ in range(size - nx * ny)), " /\nEDIT\n", edit()]
    return f"RUNSPEC\nPATHS\n 'HERE' 'in' /\n/\nDIMENS\n{nx} {ny} {nz} /\nGRID\n" + "".join(grid)


@pytest.mark.parametrize("seed", range(40))
def test_random_decks_agree_with_opm(tmp_path, seed):
    parser = pytest.importorskip("opm.io.parser")
    from opm.io.ecl_state import EclipseState

    (tmp_path / "in").mkdir()
    (path := tmp_path / "A.DATA").write_text(random_deck(random.Random(seed), tmp_path))
    state = EclipseState(parser.Parser().parse(str(path)))
    field = read_field(path, variable=["PERMX", "PERMY", "PERMZ"], from_file=True)
    values = field.values[::-1].reshape(-1, 3)
    theirs = [state.field_props().get_double_array(f"PERM{axis}") / MILLIDARCY for axis in "XYZ"]
    np.testing.assert_allclose(values[~np.isnan(values[:, 0])].T, theirs, rtol=1e-6)
    x, y, z = (np.diff(x, axis=2 - axis) for axis, x in enumerate(field.coordinates))
    np.testing.assert_allclose((x * y * z)[::-1].ravel(), state.grid().getCellVolume())


def corner_point_deck(x, y, depth, more="", throw=0.0):
    """A deck for nodes that are indexed [K, J, I], on straight pillars."""
    nodes = np.stack(np.broadcast_arrays(x, y, depth), axis=-1)
    corners = nodes[..., 2]
    for axis in range(3):
        corners = np.delete(corners.repeat(2, axis), [0, -1], axis)
    corners[:, :, -2:] += throw
    arrays = {"COORD": np.concatenate([nodes[0], nodes[-1]], axis=-1), "ZCORN": corners}
    text = "".join(f"{k}\n{' '.join(map(str, v.ravel()))} /\n" for k, v in arrays.items())
    counts = " ".join(str(n - 1) for n in nodes.shape[2::-1])
    return f"SPECGRID\n{counts} 1 F /\n{text}EQUALS\n PERMX 10 /\n/\n{more}"


def test_corner_points_give_the_layers_and_the_direction_of_j():
    field = read_field(SAMPLES / "zcorn.DATA", from_file=True)
    assert field.coordinates[1].ravel().tolist() == [0, 99, 100]
    assert field.values[:, 0].tolist() == [1, 1000]
    field = read_field(SAMPLES / "j_south.DATA", from_file=True)
    assert field.coordinates[1].ravel().tolist() == [0, 1, 2]
    assert field.values[:, 0].tolist() == [1, 1000]


def test_a_second_file_runs_in_the_directions_of_the_grid(read):
    kappa = read_field(SAMPLES / "j_south.DATA", from_file=True)
    porosity = read("PORO\n 2*0.3 2*0.1 /", variable="PORO", shape=[2, 2], like=kappa)
    assert porosity.values[:, 0].tolist() == [0.1, 0.3]


def test_a_tensor_follows_dipping_layers_on_leaning_pillars(read):
    k, j, i = np.indices((3, 3, 4)).astype(float)
    turn = np.array([[0.8, 0, -0.6], [0, 1, 0], [0.6, 0, 0.8]])
    x, y, z = np.einsum("ab,b...->a...", turn, [i, j, -k])
    more = "EQUALS\n PERMY 5 /\n PERMZ 1 /\n/"
    field = read(corner_point_deck(x, y, 1000 - z, more), from_file=True)
    found = np.broadcast_arrays(*field.coordinates)
    np.testing.assert_allclose(found, np.flip([x, y, z - z.min()], 1), atol=1e-12)
    tensor = (turn * [10, 5, 1] @ turn.T)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    np.testing.assert_allclose(field.values, np.broadcast_to(tensor, (2, 2, 3, 6)), atol=1e-9)


def test_a_grid_with_no_extent_is_refused(read):
    k, j, i = np.indices((3, 3, 3)).astype(float)
    with pytest.raises(InputError, match="no extent"):
        read(corner_point_deck(0 * i, j, k), from_file=True).mesh()


def test_a_fault_needs_three_dimensions_unless_one_side_is_inactive(read):
    k, j, i = np.indices((3, 3, 4)).astype(float)
    deck = corner_point_deck(i, j, k, throw=0.5)
    with pytest.raises(InputError, match=r"faults.*all three dimensions"):
        read(deck, from_file=True, layer=0)
    field = read(deck + "EQUALS\n ACTNUM 0 3 3 /\n/", from_file=True)
    assert (field.active == [True, True, False]).all()


def test_a_pinched_layer_is_inactive_and_pinch_is_named(read):
    _, j, i = np.indices((4, 3, 3)).astype(float)
    deck = corner_point_deck(i, j, np.reshape([0.0, 1, 1, 2], (4, 1, 1)))
    assert read(deck, from_file=True).active[:, 0, 0].tolist() == [True, False, True]
    with pytest.warns(AccuracyWarning, match="PINCH is not applied"):
        read(deck + "PINCH\n/", from_file=True)


def test_net_to_gross_scales_flow_along_a_layer_and_storage(read):
    deck = DECK + "NTG\n 0.5 1 0.25 0 /\nPORO\n 4*0.2 /"
    field = read(deck, from_file=True)
    np.testing.assert_array_equal(field.values, [[[0.75, 3], [np.nan] * 2], [[0.5, 1], [2, 2]]])
    porosity = read(deck, variable="PORO", from_file=True)
    np.testing.assert_allclose(porosity.values, [[0.05, np.nan], [0.1, 0.2]])


def test_block_centred_cells_that_do_not_meet(read):
    deck = DECK + "DX\n 4*10 /\nDY\n 4*1 /\nDZ\n 2*1 2*3 /\nTOPS\n 100 102 /"
    with pytest.warns(AccuracyWarning, match="by TOPS the cells do not meet"):
        z = read(deck, from_file=True).coordinates[1]
    np.testing.assert_allclose(z, np.add.outer([0, 3, 4], [4, 2, 0]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(deck.replace("DY\n 4*1", "DY\n 1 2 1 2"), from_file=True)
    assert any("a 2D mesh has lost that" in str(warning.message) for warning in caught)


BLOCKS = "DIMENS\n2 1 2 /\nGRID\nDX\n4*10 /\nDY\n4*10 /\nDZ\n4*10 /\nPERMX\n4*7 /\n"


@pytest.mark.parametrize(
    ("head", "unit", "width"),
    [("RUNSPEC\n", "FEET", 6.096), ("RUNSPEC\nFIELD\n", "METRES", 65.617), ("", "FEET", 20)],
)
def test_a_grid_is_brought_to_the_units_of_its_deck(read, head, unit, width):
    field = read(f"{head}{BLOCKS}GRIDUNIT\n'{unit}' /", from_file=True)
    assert np.ptp(field.coordinates[0]) == pytest.approx(width, rel=1e-4)


@pytest.mark.parametrize("edit", ["EDIT\nEQUALS\nPORV 0 2 2 1 1 1 1 /\n/", "MULTPV\n1 0 2 1 /"])
def test_a_cell_without_pore_volume_is_inactive(read, edit):
    assert read(BLOCKS + edit, from_file=True).active.tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize("title", ["", "DIMENS", "\nA deck", "-- none"])
def test_a_title_takes_no_keyword(read, title):
    assert read(f"RUNSPEC\nTITLE\n{title}\n{DECK}").cells == (2, 2)


def test_an_include_in_another_letter_case(read, tmp_path):
    (tmp_path / "grid").mkdir()
    (tmp_path / "grid/perm.inc").write_text("PERMX\n4*7 /")
    assert (read("DIMENS\n2 2 1 /\nINCLUDE\n'GRID\\\\PERM.INC' /", shape=[2, 2]).values == 7).all()
