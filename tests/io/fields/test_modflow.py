"""MODFLOW 6 conductivities, as people write them."""

import numpy as np
import pytest

import msfem_dolfinx as msfem

NPF = "BEGIN GRIDDATA\n  ICELLTYPE\n    CONSTANT 0\n  K\n    INTERNAL FACTOR 0.5\n{}END GRIDDATA\n"


@pytest.mark.parametrize("rows", ["2 6\n4 8\n", "2 6 4 8\n", "2,6,\r\n4,8\r\n", "2.0D0 6 4\n8\n"])
@pytest.mark.parametrize("spelling", [str, str.lower])
def test_the_first_row_lies_in_the_north(tmp_path, rows, spelling):
    (tmp_path / "a.npf").write_text(spelling("# A model\n" + NPF.format(rows)))
    assert msfem.read_field(tmp_path / "a.npf", shape=[2, 2]).values.tolist() == [[2, 4], [1, 3]]


@pytest.mark.parametrize(
    ("rows", "shape", "words"),
    [
        ("2 6 4 8\n", None, "needs a shape"),
        ("2 6 4\n", [2, 2], "3 number"),
        ("2 6\n4 8\n1 1\n", [2, 2], "6 number"),
        ("2 6 -4 8\n", [2, 2], "row 2, column 1"),
    ],
)
def test_refusals(tmp_path, rows, shape, words):
    (tmp_path / "a.npf").write_text(NPF.format(rows))
    with pytest.raises(msfem.InputError, match=words):
        msfem.read_field(tmp_path / "a.npf", shape=shape)


@pytest.mark.parametrize("title", ["", "A title\n"])
def test_an_array_of_an_older_model_has_a_record_for_each_layer(tmp_path, title):
    (tmp_path / "hk").write_text(f"{title}INTERNAL 0.5 (FREE) -1\n2 2*4\n6\nCONSTANT 7.0\n")
    values = msfem.read_field(tmp_path / "hk", shape=[2, 2, 2]).values
    assert values.tolist() == [[[7, 7], [7, 7]], [[2, 3], [1, 2]]]


DIS = """BEGIN dimensions
  NLAY 2
  NROW 2
  NCOL 3
END dimensions
BEGIN griddata
  delr
    INTERNAL FACTOR 1.0 IPRN 1
    1 2 3
  delc
    INTERNAL
    4 5
  top
    CONSTANT 9
  botm LAYERED
    CONSTANT 8
    CONSTANT 1
  idomain
    INTERNAL FACTOR 1
    0 11*1
END griddata
"""


def test_a_model_gives_its_grid_and_its_anisotropy(tmp_path):
    k = np.arange(1.0, 13).reshape(2, 2, 3)
    np.savetxt(tmp_path / "my k.txt", k.reshape(4, 3) / 2)
    (tmp_path / "a.DIS").write_text(DIS)
    (tmp_path / "a.npf").write_text(
        "BEGIN options\nK33OVERK\nEND options\nBEGIN griddata\nk\n"
        "OPEN/CLOSE 'my k.txt' FACTOR 2.0\nk33\nCONSTANT 0.1\nEND griddata\n"
    )
    field = msfem.read_field(tmp_path / "a.npf", from_file=True)
    assert [x.ravel().tolist() for x in field.coordinates] == [[0, 1, 3, 6], [0, 5, 9], [1, 8, 9]]
    wanted = np.where(k > 1, k, np.nan)[::-1, ::-1, :, None] * [1, 1, 0.1]
    np.testing.assert_allclose(field.values, wanted)
    (tmp_path / "a.DIS").write_text("BEGIN options\nXORIGIN 100\nEND options\n" + DIS)
    assert msfem.read_field(tmp_path / "a.npf", from_file=True).coordinates[0].min() == 100
