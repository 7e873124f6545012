"""Text as people save it: encodings, tables, GSLIB files and Eclipse decks."""

import gzip
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from msfem_dolfinx.io.fields.field import read_field
from msfem_dolfinx.io.text import read_text
from msfem_dolfinx.support import limits
from msfem_dolfinx.support.errors import AccuracyWarning, InputError

MATRIX = [[1.5, 2, 3], [4, 0.05, 6000]]
FLAT = {"shape": (3, 2)}
FIRST = FLAT | {"column": 0}
DECK = "DIMENS\n 2 1 2 /\nPERMX\n 1 2 3 4 /\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "k.txt"

    def read(text, **options):
        path.write_text(text, encoding="utf-8")
        return read_field(path, **options).values

    return read


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding, newline, pack):
    text = "perméabilité – µm²\n1 2\n"
    (tmp_path / "k").write_bytes(pack(text.replace("\n", newline).encode(encoding)))
    assert read_text(tmp_path / "k") == text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"1\n" * 1000), "larger than the limit"),
        (b"1\n" * 1000, "larger than the limit"),
        (gzip.compress(b"1 2 3")[:-6], "cut short"),
        ("1 2".encode("utf-16")[:-1], "binary"),
        (bytes(range(200)), "binary"),
    ],
    ids=range(5),
)
def test_unreadable_text(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    (tmp_path / "k").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "k")


@pytest.mark.parametrize(
    ("head", "name"),
    [
        ("# vtk DataFile Version 5.1\nk\nASCII\n", "VTK"),
        ("NRRD0004\nsizes: 2 3\n\n", "NRRD"),
        ("INTERNAL 0.5 (FREE) -1\n", "MODFLOW"),
    ],
)
def test_a_format_whose_lines_are_no_rows_is_not_read_as_a_matrix(tmp_path, head, name):
    (tmp_path / "k").write_text(f"{head}1 2 3\n4 5 6\n")
    with pytest.raises(InputError, match=f"{name} file"):
        read_field(tmp_path / "k")


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_cgroup_bounds_the_memory(tmp_path, monkeypatch, membership, file):
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("max\n")
    limits.require_memory(2**21, "the basis")
    (tmp_path / file).write_text(f"{2**20}\n")
    with pytest.raises(InputError, match="the basis needs about"):
        limits.require_memory(2**21, "the basis")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1.5 2 3\n4 .05 6e3", {}),
        ("Layer 36, in mD\n\na,b,c\n1.5, 2, 3,\n,,,\n4,0.05,6000,\n\n", {}),
        ("Layer 36\nk / mD\n1.5 2 3\n4 .05 6e3", {}),
        ("sep=;\n1,5;2;3\n4;0,05;6.000,0\n", {}),
        ("1,5\t2\t3\n4\t0,05\t6\xa0000\n", {}),
        ('"1,5","2","3"\n"4","0,05","6000"\n', {}),
        ('1.5,2,3\n4,0.05,"6,000.0"\n', {}),
        ("# made / today\n1.5D+00 2 3 # top\n% more\n4 5.0d−02 6.D3\n\x1a", {}),
        (",0,1,2\n0,1.5,2,3\n1,4,0.05,6000\n", {}),
        ("0,1,2\n1.5,2,3\n4,0.05,6000\n", {}),
        (",1.5,2,3\n,4,0.05,6000\n", {}),
        ("1.5,2,3,\n4,0.05,6000,\n", FLAT),
        ("a;b;c;\n1,5;2;3;\n4;0,05;6000;\n", {}),
        ("1.5,2,3,\n4,0.05,6000", {}),
        ("1.5\t2\t3\t\n4\t0.05\t6000\t\n", {}),
        ("|1.5|2|3|\n|4|0.05|6000|\n", {}),
        ("1.5 2 3 4\n0.05 6000\n", FLAT),
        ("3 2\n1.5\n2\n3\n4\n0.05\n6000\n", FLAT),
        ("k\n1,5\n2\n3\n4\n0,05\n6000\n", FLAT),
        ("1.5\n4\n2\n0.05\n3\n6000\n", FLAT | {"fastest": "y"}),
        ("1.5 4\n2 0.05\n3 6000\n", {"fastest": "y"}),
        ("x y K\n0 0 1.5\n1 0 2\n2 0 3\n0 1 4\n1 1 .05\n2 1 6e3", FLAT | {"column": "k"}),
        (
            "Layer 36\nrock,k,note\n-,mD,-\n" + "".join(f"sand,{k},ok\n" for k in np.ravel(MATRIX)),
            FLAT | {"column": "k"},
        ),
        ("k,note\n1.5,\n2,\n3,\n4,\n0.05,\n6000,\n", FLAT | {"column": "k"}),
        ("9 9 9 9\n9 9 1.5 2\n3 4 .05 6e3", FLAT | {"column": 1, "format": "blocks"}),
        ("3 2 1\n1\nk\n1.5\n2\n3\n4\n0.05\n6000\n", {}),
        ("grid (3x2x1)\n1\nk\n1.5\n2\n3\n4\n0.05\n6000\n", {}),
        ("t\n2 3 2 1\nphi\nk\n0 1.5\n0 2\n0 3\n0 4\n0 .05\n0 6e3\n", {"variable": "k"}),
        ("\n1\nk\n1.5 2 3 4 0.05 6000\n", FLAT),
        ("-- a/b\npermx -- mD\n1.5 2 3 -- /\n4 1*0.05 6D3/ the end\n", FLAT),
    ],
)
def test_spellings_of_one_field(read, text, options):
    assert read(text, **options).tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no numbers"),
        ("title\n\n1 2\n\n3 -4\n", {}, "line 5, entry 2: found -4"),
        ("1,2,x\n4,5,6\n7,8,9\n", {}, "line 1, entry 3: 'x' is not a number"),
        ("1,2,3\n4,,6\n", {}, "line 2, entry 2: the value is missing"),
        ("1,2\n#N/A,#N/A\n3,4\n", {}, "line 2, entry 1: '#N/A'"),
        ("1 2\n3 1_0\n", {}, "'1_0' is not a number"),
        ("1 2 3\n4 5\n7 8 9\n", {}, "line 2 has 2 values"),
        ("1\t1,000\n2\t3\n", {}, "line 1: '1,000' may have a decimal comma or a thousands"),
        ("1;1.000\n250;1\n", {}, "line 1: '1.000' may have a decimal point or a thousands"),
        ("1.5;2\n3;4,5\n", {}, "line 2: '4,5' has a comma"),
        ("1,5\n" * 6, FLAT, "two columns or one number with a decimal comma"),
        ("1,5\n" * 6, FIRST, "two columns or one number with a decimal comma"),
        ("Layer 36\n" + "1,5\n" * 6, FIRST, "two columns or one number"),
        ("k, mD\n" + "1,5\n" * 6, FIRST, "two columns or one number"),
        ("1,5\n1.234,5\n" * 3, FIRST, "two columns or one number"),
        ("3,2\n" + "1,5\n" * 6, FIRST, "line 2 may be two columns or one number"),
        ("1,5\n" * 6, FLAT | {"column": 1, "format": "blocks"}, "two columns or one number"),
        ("1,2,3,\n4,5,6,\n", {}, r"column 4 may be missing.*shape = \[3, 2\]"),
        ("1;2;3;\n4;5;6;\n", {"fastest": "y"}, r"column 4 may be missing.*shape = \[2, 3\]"),
        ('"1","2",""\n"4","5",""\n', {}, "column 3 may be missing"),
        ("Layer 36,,\n1,2,\n4,5,\n", {}, "column 3 may be missing"),
        ("a,b,c\n1,2,\n4,5,\n", {}, "column 3 may be missing"),
        ("a\tb\tc\n1\t2\t\n4\t5\t\n", {}, "column 3 may be missing"),
        (",0,1,2\n0,1.5,2,\n1,4,5,\n", {}, "column 3 may be missing"),
        ("1,2,\n4,5,\n", FLAT, "found 4 values.*needs 6"),
        ("1 2 3\n" * 6, FLAT, "3 columns. Choose one"),
        ("1 2 3\n" * 6, FLAT | {"column": 3}, "no column 3"),
        ("1,a\n" * 5 + "b,a\n", FLAT | {"column": 0}, "line 6, entry 1: 'b' is not a number"),
        ("n/a\n" + "1\n" * 5, FLAT, "below 'n/a', taken for a header"),
        ("1 2 3\n" * 40, {}, "needs shape"),
        ("1\n" * 8, FLAT, r"found 8 values.*needs 6.*\[4, 2\]"),
        ("1 2\n" * 3, FLAT, "transposed"),
        ("x y k\n0 0 1\n0 1 1\n1 0 1\n1 0 1", {}, "line 4 and line 5 have the same"),
        ("3 2 1\n1\nk\n1\n2\n", {}, "found 2 values.*needs 6"),
        ("3 2 1\n1\nk\n" + "1\n" * 6, {"shape": (2, 3)}, "file's own"),
        ("3 2 1\n1\nk\n1\n1\n-999\n1\n1\n1", {}, "line 6: found -999"),
        ("1000000 1000000 1\n1\nk\n1\n", {}, "limit"),
        ("PERMX\n1000000000000*1 /", {}, "limit"),
        ("PERMX\n1000000000000*1 /", FLAT, "limit"),
        ("PERMX\n6*1 /", {}, r"no DIMENS.*\[3, 2\]"),
        ("PERMX\n6*1 /\nPERMZ\n6*1 /", FLAT, "eclipse-section"),
        (DECK + "PERMY\n1 2\n3", {}, "line 5: PERMY has no closing"),
        (DECK + "PERMY\n3*1 /", {}, "found 3 values .PERMY, line 5"),
        (DECK + "PERMY\n4*1 /", {}, "PERMZ in cell I=1 J=1 K=1, which the deck does not set"),
        (DECK + "PERMZ\n2*1\n0 1 /", {}, "PERMZ in cell I=1 J=1 K=2, line 7: found 0"),
        (DECK + "ADD\n PERMX -1 /\n/", {}, "I=1 J=1 K=1, line 6.*found 0"),
        (DECK + "MULTIREG\n PERMX 2 1 M /\n/", {}, "MULTNUM, which is not set"),
        (DECK + "OPERATE\n PERMX 6* MULTA PORO 2 1 /\n/", {}, "OPERATE on PERMX is not supported"),
        (DECK + "MULTIPY\n 'PERMX' 2 /\n/", {}, "after MULTIPY is not supported"),
        (DECK + "IMPORT\n 'k.bin' /", {}, "IMPORT is not supported"),
        (DECK + "COPY\n PORO PERMY /\n/", {}, "COPY needs PORO"),
        (DECK + "BOX\n 1 3 1 1 1 1 /", {}, "not in the grid"),
        (DECK + "INCLUDE\n 'gone.inc' /", {}, "line 5: INCLUDE .*gone.inc: no such file"),
        (DECK + "INCLUDE\n 'k.txt' /", {}, "circular"),
        (DECK, {"variable": "PORO"}, "does not set PORO"),
    ],
)
def test_messages_name_the_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("header", "row", "column", "value"),
    [
        ("a,b", "1,5", 0, 1),
        ("a, b", "1,5", "a", 1),
        ("", "1,5", 1, 5),
        ("", "1,sand", 0, 1),
        ("", "1e3,5e3", 0, 1000),
        ("", "0.125,5", 0, 0.125),
        ("", "1,05", 0, 1.05),
        ("k", "1,5", "k", 1.5),
        ("k", "1,5", None, 1.5),
    ],
)
def test_what_settles_a_single_comma(read, header, row, column, value):
    assert (read(header + f"\n{row}" * 6, column=column, **FLAT) == value).all()


@given(
    arrays(
        float, array_shapes(min_dims=2, max_dims=2, min_side=3), elements=st.floats(1e-30, 1e30)
    ),
    st.sampled_from([(" ", "."), (",", "."), (";", ","), ("\t", "."), (";", ".")]),
    st.sampled_from(["", "Permeability\n\n", "# 3 2\n"]),
)
def test_a_matrix_survives_any_dialect(read, matrix, dialect, title):
    separator, point = dialect
    rows = [separator.join(map(repr, row)).replace(".", point) for row in matrix.tolist()]
    np.testing.assert_array_equal(read(title + "\n".join(rows)), matrix)


PIECES = ["1", "2.5", "0", "3*", "2*1", ",", ";", '"', "'", "/", "\n", "\n/\n", "k", "#", "--"]
PIECES += ["PERMX", "PERMZ", "\nCOPY\n", "\nBOX\n", "\nEQUALS\n", "\nDIMENS\n", "\nINCLUDE\n"]


@pytest.mark.slow
@settings(max_examples=150)
@given(st.sampled_from(["", DECK, "t\n1\nk\n"]), st.lists(st.sampled_from(PIECES)), st.booleans())
def test_any_text_gives_a_valid_field_or_an_input_error(read, start, pieces, shaped):
    with suppress(InputError):
        assert read(start + " ".join(pieces), shape=(2, 2) if shaped else None).min() > 0


def test_layers_run_downward(read):
    assert read(DECK).tolist() == [[3, 4], [1, 2]]
    assert read(DECK, shape=(2, 1, 2)).tolist() == [[[3, 4]], [[1, 2]]]
    assert read(DECK, layer=0).tolist() == [[1, 2]]
    section = read("PERMX\n1 2 3 4 /\nPERMZ\n4*9 /", shape=(2, 2), format="eclipse-section")
    assert section.tolist() == [[[3, 9], [4, 9]], [[1, 9], [2, 9]]]


def test_permeabilities_are_a_tensor_only_where_they_differ(read):
    deck = DECK + "COPY\n PERMX PERMY /\n 'PERMX' 'PERMZ' 6* /\n/\n"
    assert read(deck, shape=(2, 1, 2)).shape == (2, 1, 2)
    deck += "MULTIPLY\n PERMZ 0.5 /\n/\n"
    assert read(deck, shape=(2, 1, 2))[0, 0, 1].tolist() == [4, 4, 2]
    assert read(deck, layer=1).tolist() == [[3, 4]]
    assert read(deck, variable="permz", layer=1).tolist() == [[1.5, 2]]


@pytest.mark.parametrize(
    ("edit", "top_then_bottom"),
    [
        ("BOX\n 2 2 1 1 1 2 /\nPERMX\n 7 8 /\nENDBOX\nADD\n PERMX 1 /\n/", [2, 8, 4, 9]),
        ("EQUALS\n PORO 0.2 1 2 1 1 2 2 /\n PERMX 9 /\n/", [1, 2, 9, 9]),
        ("MULTIPLY\n PERMX 10 4* 1 1 /\n/", [10, 20, 3, 4]),
        ("MINVALUE\n PERMX 2 /\n/\nMAXVALUE\n PERMX 3 /\n/", [2, 2, 3, 3]),
        ("SKIP\nPERMX\n 4*9 /\nENDSKIP\nRPTGRID\n PERMX\n/\nPORO\n 4*0.1 /", [1, 2, 3, 4]),
        ("TITLE\nCopy of a deck\nPROPS\nINCLUDE\n 'gone.inc' /", [1, 2, 3, 4]),
    ],
)
def test_deck_edits(read, edit, top_then_bottom):
    assert read(DECK + edit)[::-1].ravel().tolist() == top_then_bottom


def test_include(tmp_path):
    (tmp_path / "grid").mkdir()
    (tmp_path / "grid" / "k.inc").write_text("PERMX\n5 6 7 8 /\n")
    (tmp_path / "CASE.DATA").write_text(DECK + "INCLUDE\n 'grid/k.inc' /\nADD\n PERMX 1 /\n/\n")
    assert read_field(tmp_path / "CASE.DATA").values.tolist() == [[8, 9], [6, 7]]


def test_keywords_that_change_the_flow_are_reported(read):
    with pytest.warns(AccuracyWarning, match="ACTNUM, MULTZ"):
        read(DECK + "ACTNUM\n 0 3*1 /\nEQUALS\n MULTZ 0 /\n/\n")
