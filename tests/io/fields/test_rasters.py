"""Scientific images, raw volumes, ASCII grids, GSLIB files and tables with coordinates."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT
from PIL import Image, ImageOps

from msfem_dolfinx import AccuracyWarning, InputError, read_field

pytestmark = pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
IMAGES, TABLES = ROOT / "tests/io/samples/images", ROOT / "tests/io/samples/tables"
PLANE = np.arange(1.0, 7).reshape(2, 3)
STACK = np.arange(1.0, 121).reshape(5, 4, 6)
ESRI = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 50\ncellsize 10\n"


@pytest.fixture
def tiff(tmp_path):
    def write(array, **options):
        tifffile.imwrite(tmp_path / "k.tif", array, **options)
        return tmp_path / "k.tif"

    return write


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "k.txt"

    def read(text, **options):
        path.write_text(text)
        return read_field(path, **options)

    return read


def lines(field):
    return [None if x is None else x.ravel().tolist() for x in field.coordinates]


@pytest.mark.parametrize(
    ("name", "options", "values"),
    [
        ("big-endian.tif", {}, [[100, 1], [1, 1e4]]),
        ("float64.tif", {}, [[100, 1], [1, 1e4]]),
        ("rotated.tif", {"facies": {n: n for n in range(1, 7)}}, [[6, 3], [5, 2], [4, 1]]),
        ("rgb16.png", {"facies": {0: 5, 1: 6, 2: 7}}, [[7, 6], [5, 6]]),
        ("one_ifd.tif", {}, np.arange(1, 6).repeat(4).reshape(5, 2, 2)),
        ("channels.tif", {"channel": 1}, np.arange(1e3, 6e3, 1e3).repeat(4).reshape(5, 2, 2)),
        (
            "rock.raw",
            {"format": "raw", "shape": [4, 4, 4], "dtype": "uint8", "facies": {0: 1, 1: 9}},
            np.tile([1, 1, 9, 9], (4, 4, 1)),
        ),
    ],
)
def test_sample_images(name, options, values):
    np.testing.assert_array_equal(read_field(IMAGES / name, **options).values, values)


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        (IMAGES / "channels.tif", {}, "2 channels. Pick one with channel = 0 to 1"),
        (IMAGES / "channels.tif", {"channel": 2}, "the file has 2"),
        (IMAGES / "rock.raw", {"shape": [4, 4, 4]}, 'set format = "raw"'),
        (IMAGES / "rock.raw", {"shape": [4, 4, 4], "format": "raw"}, "needs shape and dtype"),
        (IMAGES / "rock.raw", {"shape": [4, 4], "format": "raw", "dtype": "u2"}, "64 bytes.*32"),
        (IMAGES / "rock.raw", {"shape": [4, 4], "format": "raw", "dtype": "O"}, "pickled"),
        (TABLES / "map.txt", {"facies": {1: 1e-16, 2: 1e-13, 7: 0}}, "facies 7.*inactive"),
        (TABLES / "map.txt", {"facies": {1: 1, 2: 1}}, "7 is not in facies.*inactive"),
        (TABLES / "map.txt", {"facies": {1: [1, 1, 2], 2: 1, 7: 1}}, "not positive definite"),
        (TABLES / "map.txt", {"inactive": [1, 2, 7]}, "every cell is inactive"),
        (TABLES / "map.txt", {"flip": ["z"]}, "flip takes"),
        (TABLES / "missing.gslib", {}, r"line 5: found 1e\+21, which marks a missing value"),
        (TABLES / "realisations.gslib", {}, "2 realisations. Pick one with realisation"),
        (TABLES / "missing-x.csv", {"shape": [4, 3], "column": "perm"}, "line 2: x is missing"),
    ],
)
def test_messages_name_the_cause_and_the_cure(path, options, message):
    with pytest.raises(InputError, match=message):
        read_field(path, **options)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "<i2", ">u4", "<f2", ">f4", ">f8"])
@pytest.mark.parametrize(
    "options", [{}, {"bigtiff": True}, {"compression": "lzw"}, {"tile": (16, 16)}]
)
def test_any_tiff_keeps_its_numbers(tiff, dtype, options):
    path = tiff(STACK[:, ::-1].astype(dtype), **options)
    np.testing.assert_array_equal(read_field(path, facies={n: n for n in range(1, 121)}), STACK)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["k.png", "k.tif"])
def test_orientation_is_that_of_pillow(tmp_path, tiff, name, orientation):
    image, exif = Image.fromarray(PLANE.astype(np.uint8)), Image.Exif()
    exif[274] = orientation
    image.save(tmp_path / "k.png", exif=exif)
    tiff(PLANE.astype(np.uint8), extratags=[(274, "H", 1, orientation)])
    seen = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "k.png")))
    field = read_field(tmp_path / name, facies={n: n for n in range(1, 7)})
    np.testing.assert_array_equal(field.values, seen[::-1])


@pytest.mark.parametrize("bits", [1, 4, 8, 12, 16])
@pytest.mark.parametrize("sense", ["minisblack", "miniswhite"])
def test_white_is_white_at_any_depth(tiff, bits, sense):
    pixels = np.array([[0, 2**bits - 1]], bool if bits == 1 else "u1" if bits <= 8 else "u2")
    path = tiff(pixels, photometric=sense, bitspersample=bits)
    expected = [[2, 50]] if sense == "minisblack" else [[50, 2]]
    np.testing.assert_allclose(read_field(path, levels=(2, 50)), expected)


def test_colours_that_differ_in_their_low_bytes(tmp_path):
    pixels = np.array([[[0xFF00, 0, 0], [0xFF01, 0, 0]]], np.uint16)
    (path := tmp_path / "k.png").write_bytes(imagecodecs.png_encode(pixels))
    field = read_field(path, facies={"#ff0000000000": 2, "#ff0100000000": 3})
    assert field.values.tolist() == [[2, 3]]
    path.write_bytes(imagecodecs.png_encode(pixels[:, :1].repeat(2, axis=1)))
    assert read_field(path, facies={"#ff0000": 2}).values.tolist() == [[2, 2]]
    assert read_field(path, channel=1, levels=(7, 9)).values.tolist() == [[7, 7]]


@pytest.mark.parametrize("kind", ["L", "I;16", "P", "LA", "tiff", "mask"])
def test_transparent_pixels_have_no_data(tmp_path, tiff, kind):
    grey, path = np.array([[255, 9, 0]], np.uint8), tmp_path / "k.png"
    pairs = np.dstack([grey, np.uint8(255) * (grey != 9)])
    if kind == "tiff":
        path = tiff(pairs, photometric="minisblack", extrasamples=["unassalpha"])
    elif kind == "mask":
        tiff(grey, metadata=None)
        path = tiff(grey != 9, append=True, subfiletype=4, photometric=4, metadata=None)
    elif kind == "I;16":
        Image.fromarray(grey * np.uint16(257)).save(path, transparency=9 * 257)
    else:
        image = Image.fromarray(pairs if kind == "LA" else grey).convert(kind)
        image.save(path, **({} if kind == "LA" else {"transparency": 9}))
    with pytest.raises(InputError, match=r"column 1.*transparent.*from_file"):
        read_field(path, levels=(2, 50))
    np.testing.assert_allclose(read_field(path, levels=(2, 50), from_file=True), [[50, np.nan, 2]])


def test_frames_channels_and_voxel_sizes_of_imagej(tiff):
    data = np.float32(STACK[None, :, None, ::-1] * np.reshape([1, 2, 3, 4], (2, 1, 2, 1, 1)))
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 3}
    path = tiff(data, imagej=True, resolution=(2, 4), metadata=metadata)
    field = read_field(path, channel=0, realisation=1, from_file=True)
    np.testing.assert_array_equal(field.values, 3 * STACK)
    assert [(line[0], line[-1]) for line in lines(field)] == [(0, 3), (0, 1), (0, 15)]
    with pytest.raises(InputError, match="2 realisations"):
        read_field(path, channel=0)


def test_a_stack_that_was_written_as_channels(tiff):
    path = tiff(np.float32(STACK[:, ::-1]), imagej=True)
    with pytest.raises(InputError, match=r"shape = \[6, 4, 5\] if they are slices"):
        read_field(path)
    np.testing.assert_array_equal(read_field(path, shape=[6, 4, 5]), STACK)


def test_a_stack_that_was_written_as_colours(tiff):
    path = tiff(np.float32(STACK[:4, ::-1]), photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_field(path, shape=[6, 4, 4]), STACK[:4])
    np.testing.assert_array_equal(read_field(path, channel=3), STACK[3])


@pytest.mark.parametrize("options", [{"metadata": None}, {"imagej": True, "truncate": True}])
def test_a_stack_that_is_cut_short_is_refused(tiff, options):
    path = tiff(np.float32(STACK), **{"metadata": {"axes": "ZYX"}} | options)
    whole = path.read_bytes()
    for size in range(20, len(whole) - 40, 29):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"k\.tif"):
            read_field(path)


def test_a_geotiff_and_a_world_file(tiff):
    tags = [(33550, "d", 3, (10, 5, 0)), (33922, "d", 6, (0, 0, 0, 100, 60, 0))]
    tags.append((42113, "s", 0, "3.4e38"))
    path = tiff(np.float32(np.where(PLANE == 2, 3.4e38, PLANE)), extratags=tags)
    with pytest.raises(InputError, match=r"row 0, column 1.*marks a missing value"):
        read_field(path)
    field = read_field(path, from_file=True)
    np.testing.assert_array_equal(field.values, [[4, 5, 6], [1, np.nan, 3]])
    assert lines(field) == [[100, 110, 120, 130], [50, 55, 60]]
    path.with_suffix(".tfw").write_text("2\n0\n0\n-4\n11\n18\n")
    assert lines(read_field(path, from_file=True)) == [[10, 12, 14, 16], [12, 16, 20]]


def test_a_band_is_scaled_as_gdal_says(tiff):
    text = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item></GDALMetadata>'
    path = tiff(np.int16(PLANE[::-1]), extratags=[(42112, "s", 0, text)])
    np.testing.assert_array_equal(read_field(path), PLANE / 2)


@pytest.mark.parametrize(("dtype", "fastest"), [(">u2", "x"), ("<f4", "z")])
def test_raw_volumes(tmp_path, dtype, fastest):
    (STACK if fastest == "x" else STACK.T).astype(dtype).tofile(tmp_path / "k")
    field = read_field(tmp_path / "k", format="raw", shape=[6, 4, 5], dtype=dtype, fastest=fastest)
    np.testing.assert_array_equal(field.values, STACK)


@pytest.mark.parametrize(
    "text",
    [
        ESRI + "NODATA_value 255\n4 5 6\n1 255 3\n",
        ESRI.upper().replace("CORNER 100", "CENTER 105") + "4 5 6 1\n-9999 3\n",
        ESRI.replace("cellsize 10", "dx 10,0\ndy 10,0") + "nodata_value nan\n4,0 5 6\n1 nan 3",
        "north: 70\nsouth: 50\neast: 130\nwest: 100\nrows: 2\ncols: 3\n4 5 6\n1 * 3\n",
        "x y z\n105 55 1\n125 55 3\n105 65 4\n115 65 5\n125 65 6\n",
        "x,y,rock,k\n105,55,a,1\n115,55,a,\n125,55,b,3\n105,65,a,4\n115,65,a,5\n125,65,a,6\n",
        "t\n1 3 2 1 105 55 0 10 10 1 1\nk\n1\n-999\n3\n4\n5\n6\n",
    ],
)
def test_one_raster_with_a_hole(read, text):
    field = read(text, from_file=True)
    np.testing.assert_array_equal(field.values, [[1, np.nan, 3], [4, 5, 6]])
    assert lines(field) == [[100, 110, 120, 130], [50, 60, 70]]
    with pytest.raises(InputError, match=r"marks a missing value.*from_file"):
        read(text)


def test_sample_tables():
    np.testing.assert_array_equal(
        read_field(TABLES / "xyz.txt"), np.tile([1, 1, 100, 100], (2, 3, 1))
    )
    field = read_field(TABLES / "missing.gslib", inactive=[1e21])
    assert field.active.tolist() == [[True, False], [True, True]]
    field = read_field(TABLES / "realisations.gslib", realisation=1)
    np.testing.assert_array_equal(field.values, PLANE + 6)
    field = read_field(TABLES / "text-column.csv", shape=[4, 3], column="perm")
    assert field.values[:, 0].tolist() == [40.092, 122.819, 41.643]


def test_facies_with_tensors_flipped_and_left_out():
    facies = {1: [4, 2], 2: 3, 7: 0}
    field = read_field(TABLES / "map.txt", facies=facies, inactive=[7], flip=["y"])
    np.testing.assert_array_equal(field.values[:, 1], [[np.nan] * 2, [3, 3], [4, 2]])
    field = read_field(TABLES / "map.txt", facies={1: [4, 2], 2: 3, 7: [2, 2, 1]})
    assert field.values[:, 1].tolist() == [[4, 2, 0], [3, 3, 0], [2, 2, 1]]


@given(
    st.lists(st.integers(2, 4), min_size=2, max_size=3),
    st.sampled_from([("x", "y", "z"), ("X (m)", "Y (m)", "Z (m)"), ("I", "J", "K")]),
    st.randoms(use_true_random=False),
)
def test_rows_and_columns_in_any_order(read, shape, names, rng):
    values = 1.0 + np.arange(np.prod(shape)).reshape(shape[::-1])
    columns = [*zip(names, np.indices(values.shape)[::-1] + 1, strict=False), ("perm", values)]
    rng.shuffle(columns)
    rows = [",".join(str(array.flat[i]) for _, array in columns) for i in range(values.size)]
    rng.shuffle(rows)
    text = "\n".join([",".join(name for name, _ in columns), *rows])
    np.testing.assert_array_equal(read(text), values)


def test_coordinates_without_a_header_draw_a_warning(read):
    text = "".join(f"{x} {y} {PLANE[y, x]}\n" for x in range(3) for y in (1, 0))
    with pytest.warns(AccuracyWarning, match=r"taken for coordinates.*shape = \[3, 6\]"):
        np.testing.assert_array_equal(read(text), PLANE)


def test_centres_of_uneven_layers_by_depth(read):
    text = "x,depth,k\n" + "".join(f"{x},{z},{z}\n" for x in (1, 3) for z in (0.5, 2, 6))
    field = read(text, from_file=True)
    assert (field.values[:, 0].tolist(), lines(field)) == ([6, 2, 0.5], [[0, 2, 4], [0, 6, 8, 9]])


def test_coordinates_need_values(read):
    with pytest.raises(InputError, match="no column of values"):
        read("x,y\n0.5,0.5\n1.5,0.5\n0.5,1.5\n1.5,1.5")
    with pytest.raises(InputError, match="line 4, entry 3: 'high' is not a number"):
        read("x,y,k\n0,0,1\n1,0,\n0,1,high\n1,1,2", from_file=True)


def test_scattered_points_are_refused(read):
    rows = np.random.default_rng(0).random((80, 3))
    with pytest.raises(InputError, match="80 points are scattered"):
        read("x y k\n" + "\n".join(" ".join(map(str, row)) for row in rows))
