"""Arrays, images, the options of read_field, and the third-party fields."""

import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from msfem_dolfinx.io.fields.field import read_field
from msfem_dolfinx.support import limits
from msfem_dolfinx.support.errors import InputError

PLANE = np.arange(1.0, 21).reshape(4, 5)
BLOCK = np.arange(1.0, 121).reshape(4, 5, 6)


def save_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "k.npz": np.savez_compressed,
    "k.MAT": lambda path, **arrays: scipy.io.savemat(path, arrays, appendmat=False),
    "k73.mat": save_mat73,
}


@pytest.fixture
def read(tmp_path):
    def read(array, **options):
        np.save(tmp_path / "k.npy", array)
        return read_field(tmp_path / "k.npy", **options)

    return read


@pytest.mark.parametrize("array", [PLANE, BLOCK, np.asfortranarray(BLOCK), PLANE.astype(">i2")])
def test_npy_keeps_its_axes(read, array):
    field = read(array)
    assert (field.dim, field.values.dtype) == (array.ndim, np.float64)
    np.testing.assert_array_equal(field.values, array)


def test_npy_is_mapped_and_not_loaded(read, monkeypatch):
    monkeypatch.setattr(limits, "require_memory", lambda *_: pytest.fail("a copy was made"))
    assert not read(BLOCK).values.flags.writeable


@pytest.mark.parametrize("name", WRITERS)
def test_named_arrays(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, k=BLOCK, spacing=np.ones((1, 1)))
    np.testing.assert_array_equal(read_field(path).values, BLOCK)
    WRITERS[name](path, kx=PLANE, ky=2 * PLANE)
    np.testing.assert_array_equal(read_field(path, variable="ky").values, 2 * PLANE)
    assert read_field(path, column=["kx", "ky"]).values[1, 0].tolist() == [6, 12]
    for options in ({}, {"variable": "kz"}):
        with pytest.raises(InputError, match=r"kx \[4, 5\], ky \[4, 5\]"):
            read_field(path, **options)


@pytest.mark.parametrize(("fastest", "axes"), [("x", "zyx"), ("y", "zxy"), ("z", "xyz")])
def test_fastest_axis(read, fastest, axes):
    stored = np.einsum(f"zyx->{axes}", BLOCK)
    for array, shape in [(stored, None), (stored.ravel(), (6, 5, 4))]:
        np.testing.assert_array_equal(read(array, shape=shape, fastest=fastest).values, BLOCK)


def test_a_tensor_keeps_the_components_in_its_plane(read):
    tensor = BLOCK[..., None] * [10, 20, 30, 1, 2, 3]
    assert read(tensor).values.shape == (4, 5, 6, 6)
    np.testing.assert_array_equal(read(tensor, layer=2).values, tensor[2][..., [0, 1, 3]])
    np.testing.assert_array_equal(read(tensor[..., :3], layer=2).values, tensor[2, ..., :2])
    np.testing.assert_array_equal(read(tensor[:, :1]).values, tensor[:, 0][..., [0, 2, 4]])
    assert read(tensor[:, :1], shape=(6, 1, 4)).dim == 3


def test_shape_tells_a_plane_tensor_from_a_thin_block(read):
    array = PLANE[..., None] * [3, 2, 1]
    assert (read(array, shape=(5, 4)).dim, read(array, shape=(3, 5, 4)).dim) == (2, 3)
    with pytest.raises(InputError, match=r"\[3, 5, 4\] for a scalar.*\[5, 4\] for a tensor"):
        read(array)


def test_logarithms_and_facies(read):
    np.testing.assert_allclose(read(np.log10(PLANE) - 1, log="10").values, PLANE / 10)
    np.testing.assert_allclose(read(np.log(PLANE), log="e").values, PLANE)
    mapped = read(PLANE > 7, facies={"0": 2, 1: 5}).values
    np.testing.assert_array_equal(mapped, np.where(PLANE > 7, 5, 2))


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.where(PLANE == 8, np.nan, PLANE), {}, r"index \[1, 2\]: found nan"),
        (np.where(BLOCK == 68, -1, BLOCK), {"layer": 2}, r"index \[2, 1, 1\]: found -1"),
        (PLANE * 100, {"log": "10"}, r"index \[0, 3\].*logarithm 400"),
        (PLANE, {"facies": {1: 1}}, r"index \[0, 1\]: 2 is not in facies"),
        (PLANE, {"facies": {1: 0}}, "facies 1 must be a finite positive"),
        (PLANE, {"facies": {"sand": 1}}, "'sand'"),
        (PLANE, {"levels": (1, 2)}, "grey image"),
        (PLANE, {"log": "e", "facies": {}}, "only one"),
        (PLANE, {"log": "2"}, "log must be"),
        (PLANE, {"shape": (4, 5)}, "4 rows of 5.*transposed"),
        (PLANE, {"shape": (0, 5)}, "positive integers"),
        (PLANE, {"shape": (10**6, 10**6)}, "limit"),
        (PLANE, {"variable": "k"}, "no names"),
        (PLANE.ravel(), {"shape": (5, 5)}, r"found 20 values.*needs 25.*\[4, 5\]"),
        (BLOCK, {"shape": (4, 5, 6)}, r"Set shape = \[6, 5, 4\]"),
        (BLOCK, {"layer": 4}, "layers 0 to 3"),
        (BLOCK[..., None] * [1, 1, 1, 1], {}, "4 components"),
        (BLOCK[..., None] * [1, 1, 1, 0.9, 0.9, -0.9], {}, "not positive definite"),
        (PLANE[..., None] * [1, 1, 1], {"shape": (5, 4)}, "not positive definite"),
        (PLANE * 1j, {}, "real numbers"),
        (PLANE.astype(object), {}, "pickled"),
        (np.ones((0, 3)), {}, "empty"),
    ],
)
def test_bad_arrays_and_options(read, array, options, message):
    with pytest.raises(InputError, match=f"k.npy: .*{message}"):
        read(array, **options)


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "k.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "k.npz", "w") as archive:
        archive.writestr("k.npy", header.getvalue())
    for name in ("k.npy", "k.npz"):
        with pytest.raises(InputError, match="1,000,000,000,000 cells"):
            read_field(tmp_path / name)


@pytest.mark.parametrize("name", [*WRITERS, "k.npy", "k.png"])
@given(fraction=st.floats(0, 0.6))
def test_a_file_cut_short_is_an_input_error(tmp_path_factory, name, fraction):
    path = tmp_path_factory.getbasetemp() / name
    if name == "k.png":
        Image.fromarray(PLANE.astype(np.uint8)).save(path)
    else:
        WRITERS.get(name, lambda path, k: np.save(path, k))(path, k=BLOCK)
    content = path.read_bytes()
    path.write_bytes(content[: int(fraction * len(content))])
    with pytest.raises(InputError, match=name):
        read_field(path, log="e")


def test_missing_files(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_field(tmp_path / "k.npy")
    with pytest.raises(InputError, match="no PNG or TIFF"):
        read_field(tmp_path)


@pytest.mark.parametrize("name", ["k.PNG", "k.tif"])
@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "I;16"])
def test_an_image_stands_as_it_is_seen(tmp_path, name, mode):
    pixels = np.array([[255, 0, 0], [0, 0, 0]], np.uint8)
    deep = mode == "I;16"
    image = Image.fromarray(pixels * np.uint16(257) if deep else pixels).convert(mode)
    image.save(tmp_path / name)
    assert read_field(tmp_path / name, levels=(2, 50)).values.tolist() == [[2, 2, 2], [50, 2, 2]]


def test_grey_levels_are_geometric_and_must_be_mapped(tmp_path):
    Image.fromarray(np.array([[0, 85, 170, 255]], np.uint8)).save(path := tmp_path / "k.png")
    np.testing.assert_allclose(read_field(path, levels=(1, 1000)).values, [[1, 10, 100, 1000]])
    with pytest.raises(InputError, match="need levels"):
        read_field(path)


def test_colours(tmp_path):
    pixels = np.array([[[255, 0, 0], [9, 9, 9]]], np.uint8)
    Image.fromarray(pixels).save(path := tmp_path / "k.png")
    assert read_field(path, facies={"#FF0000": 3, 9: 4}).values.tolist() == [[3, 4]]
    with pytest.raises(InputError, match=r"row 0, column 1.*#090909 is not in facies"):
        read_field(path, facies={"#ff0000": 3})
    with pytest.raises(InputError, match="colour image needs facies"):
        read_field(path, levels=(1, 2))
    Image.new("RGBA", (2, 2)).save(path)
    with pytest.raises(InputError, match="transparent"):
        read_field(path, levels=(1, 2))


def test_stacks(tmp_path):
    pages = [Image.fromarray(layer[::-1].astype(np.float32)) for layer in BLOCK]
    pages[0].save(tmp_path / "k.tiff", save_all=True, append_images=pages[1:])
    (folder := tmp_path / "slices").mkdir()
    for number, page in enumerate(pages, 8):
        page.save(folder / f"slice{number}.tif")
    for path in (tmp_path / "k.tiff", folder):
        np.testing.assert_array_equal(read_field(path).values, BLOCK)
        np.testing.assert_array_equal(read_field(path, layer=1).values, BLOCK[1])
    Image.new("F", (2, 2)).save(folder / "slice12.tif")
    with pytest.raises(InputError, match=r"slices differ.*slice12"):
        read_field(folder)


SPE10 = {"shape": (60, 220), "column": 0}


@pytest.mark.parametrize(
    ("name", "options", "shape", "figures"),
    [
        ("k1.txt", {"shape": (100, 100), "fastest": "y"}, (100, 100), (1, 1e4, 0.5776)),
        ("spe10_layer01.csv.gz", SPE10, (220, 60), (0.003033, 4647.5, 1.0355)),
        ("spe10_layer36.csv.gz", SPE10, (220, 60), (0.002163, 8412.63, -0.5476)),
        ("spe10_layer85.csv.gz", SPE10, (220, 60), (0.002272, 20000, 1.5709)),
        ("PERM_SPE10MODEL1.INC", {"shape": (100, 1, 20)}, (20, 1, 100), (0.001, 998.9154, 1.2948)),
        (
            "spe9_PERMVALUES.DATA",
            {"shape": (24, 25, 15), "variable": "PERMX"},
            (15, 25, 24),
            (0.00307, 10053.8, 1.3244),
        ),
        ("channel_a_test.mat", {}, (400, 400), (1, 1e6, 0.4296)),
        ("ti_strebelle.sgems", {"facies": {0: 1, 1: 10}}, (250, 250), (1, 10, 0.2674)),
        ("channels256.npy", {}, (256, 256), (1, 1e4, None)),
    ],
)
def test_third_party_fields(data, name, options, shape, figures):
    values = read_field(data / name, **options).values
    assert values.shape == shape
    assert (values.min(), values.max()) == pytest.approx(figures[:2], rel=1e-5)
    assert figures[2] is None or np.log10(values).mean() == pytest.approx(figures[2], abs=1e-4)


def test_spe9_is_a_tensor_with_its_first_layer_on_top(data):
    values = read_field(data / "spe9_PERMVALUES.DATA", shape=(24, 25, 15)).values
    assert values[0, -1, -1] == pytest.approx([47.05342, 47.05342, 0.4705342])


def test_spe10_columns_do_not_pass_for_a_matrix(data):
    with pytest.raises(InputError, match=r"13200 values \(in each of 3 columns\).*needs shape"):
        read_field(data / "spe10_layer01.csv.gz")
