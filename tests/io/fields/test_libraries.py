"""Files as GDAL, VTK, pynrrd and SciPy write them."""

import nrrd
import numpy as np
import pytest
import rasterio
import tifffile
from rasterio import Affine
from scipy.io import netcdf_file
from vtkmodules import vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

from msfem_dolfinx import AccuracyWarning, InputError, load_case, read_field

pytestmark = pytest.mark.filterwarnings("error::msfem_dolfinx.AccuracyWarning")
PLANE, STACK = np.arange(1.0, 7).reshape(2, 3), np.arange(1.0, 25).reshape(4, 2, 3)
NORTH_UP = Affine(10, 0, 100, 0, -5, 60)


def spans(field):
    return [None if x is None else (x.min(), x.max()) for x in field.coordinates]


def raster(path, values, driver="GTiff", transform=NORTH_UP, **options):
    file = rasterio.open(path, "w", driver, 3, 2, 1, None, transform, values.dtype, **options)
    file.write(values[::-1], 1)
    return file


@pytest.mark.parametrize("driver", ["GTiff", "PNG"])
@pytest.mark.parametrize("mark", ["value", "mask", "palette"])
def test_a_hole_however_it_is_marked(tmp_path, driver, mark):
    codes, facies = np.uint8([[1, 0, 3], [2, 2, 1]]), {1: 10, 2: 20, 3: 30}
    options = {} if mark == "mask" else {"nodata": 0}
    options |= {"nbits": 2} if mark == "palette" else {}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        raster(tmp_path / "k", codes, driver, **options) as file,
    ):
        if mark == "mask":
            file.write_mask(codes[::-1] > 0)
        if mark == "palette":  # a valid facies is black
            file.write_colormap(1, {0: (9, 9, 9), 1: (0, 0, 0), 2: (2, 2, 2), 3: (3, 3, 3)})
            facies[0] = facies.pop(1)
    field = read_field(tmp_path / "k", facies=facies, from_file=True)
    np.testing.assert_array_equal(field.values, [[10, np.nan, 30], [20, 20, 10]])
    assert spans(field) == [(100, 130), (50, 60)]


def test_a_scale_beside_the_file(tmp_path):
    tifffile.imwrite(tmp_path / "k.tif", np.int16(PLANE[::-1]))
    band = '<PAMRasterBand band="1"><Scale>0.5</Scale><NoDataValue>2</NoDataValue></PAMRasterBand>'
    (tmp_path / "k.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    field = read_field(tmp_path / "k.tif", from_file=True)
    np.testing.assert_array_equal(field.values, np.where(PLANE == 2, np.nan, PLANE / 2))


def test_a_turned_raster_keeps_its_pixels_and_a_sheared_one_is_refused(tmp_path):
    raster(tmp_path / "k", PLANE, transform=Affine(6, 4, 100, 8, -3, 60)).close()
    with pytest.warns(AccuracyWarning, match="turned by 53.13"):
        field = read_field(tmp_path / "k", from_file=True)
    assert (field.values == PLANE).all() and spans(field) == [(0, 30), (0, 10)]
    raster(tmp_path / "k", PLANE, transform=Affine(6, 4, 100, 0, -3, 60)).close()
    with pytest.raises(InputError, match="sheared"):
        read_field(tmp_path / "k", from_file=True)


def test_degrees_and_a_damaged_world_file_are_warned_of(tmp_path):
    with raster(tmp_path / "k.asc", PLANE, "AAIGrid") as file:
        file.crs = "EPSG:4326"
    with pytest.warns(AccuracyWarning, match="degrees"):
        read_field(tmp_path / "k.asc", from_file=True)
    tifffile.imwrite(tmp_path / "k.tif", PLANE)
    (tmp_path / "k.tfw").write_text("2\n0\n")
    with pytest.warns(AccuracyWarning, match="tfw is damaged"):
        read_field(tmp_path / "k.tif")


def test_each_axis_of_an_ome_file_has_its_unit(tmp_path):
    sizes = {"PhysicalSizeX": 2, "PhysicalSizeY": 2, "PhysicalSizeZ": 0.002}
    metadata = sizes | {"PhysicalSizeZUnit": "mm", "axes": "ZYX"}
    tifffile.imwrite(tmp_path / "k.ome.tif", STACK, photometric="minisblack", metadata=metadata)
    found = spans(read_field(tmp_path / "k.ome.tif", from_file=True))
    np.testing.assert_allclose(found, [(0, 6), (0, 4), (0, 8)])


@pytest.mark.parametrize("north_first", [False, True])
def test_netcdf(tmp_path, north_first):
    turn, axes = slice(None, None, -1 if north_first else 1), {"time": [0, 1], "depth": range(4)}
    with netcdf_file(tmp_path / "k.nc", "w") as file:
        for name, x in (axes | {"y": [52.5, 57.5][turn], "x": [105, 115, 125]}).items():
            file.createDimension(name, len(x))
            (axis := file.createVariable(name, "d", [name]))[:] = x
            axis.axis = {"depth": "Z"}.get(name, name[0].upper())
        k = file.createVariable("k", "h", [*axes, "y", "x"])
        k[:], k.scale_factor, k._FillValue = [STACK[::-1, turn]] * 2, 0.5, np.int16(2)
        file.createVariable("top", "d", ["y", "x"])[:] = PLANE[turn]
    field = read_field(tmp_path / "k.nc", variable="k", realisation=1, from_file=True)
    np.testing.assert_array_equal(field.values, np.where(STACK == 2, np.nan, STACK / 2))
    assert spans(field) == [(100, 130), (50, 60), None]
    assert (read_field(tmp_path / "k.nc", variable="top", from_file=True).values == PLANE).all()
    for options, cause in ({}, "variable.*k, top"), ({"variable": "k"}, "2 realisations"):
        with pytest.raises(InputError, match=cause):
            read_field(tmp_path / "k.nc", **options)


@pytest.mark.parametrize("order", ["depth y x", "x y depth", "y depth x"])
def test_netcdf_goes_by_its_coordinates(tmp_path, order):
    lines = {"depth": [1, 3, 5, 7], "y": [57.5, 52.5], "x": [105, 115, 135]}
    with netcdf_file(tmp_path / "k.nc", "w") as file:
        for name, x in lines.items():
            file.createDimension(name, len(x))
            (axis := file.createVariable(name, "d", [name]))[:] = x
            axis.units = "m"
        k = file.createVariable("k", "d", order.split())
        k[:] = STACK[::-1, ::-1].transpose([[*lines].index(name) for name in order.split()])
        k._FillValue, k.missing_value = np.float64("nan"), np.float64(2)
    field = read_field(tmp_path / "k.nc", from_file=True)
    np.testing.assert_array_equal(field.values, np.where(STACK == 2, np.nan, STACK))
    assert spans(field) == [(100, 145), (50, 60), (-8, 0)]
    assert (read_field(tmp_path / "k.nc", layer=0, from_file=True).values == STACK[-1]).all()


def test_netcdf_that_is_cut_short(tmp_path):
    with netcdf_file(tmp_path / "k.nc", "w") as file:
        file.createDimension("x", 30)
        file.createDimension("y", 20)
        file.createVariable("k", "d", ["y", "x"])[:] = 1
    (tmp_path / "k.nc").write_bytes((tmp_path / "k.nc").read_bytes()[:-400])
    with pytest.raises(InputError, match="cut short"):
        read_field(tmp_path / "k.nc")


@pytest.mark.parametrize("mark", [1e20, -3.4e38, -9999.9])
def test_a_grid_in_single_precision_keeps_its_holes(tmp_path, mark):
    values = np.float32(np.where(PLANE == 2, mark, PLANE))
    raster(tmp_path / "k.asc", values, "AAIGrid", nodata=mark).close()
    found = read_field(tmp_path / "k.asc", from_file=True).values
    np.testing.assert_array_equal(found, np.where(PLANE == 2, np.nan, PLANE))


@pytest.mark.parametrize("encoding", ["ascii", "gzip"])
def test_nrrd(tmp_path, encoding):
    header = {"space directions": np.diag([10, -5, 1]), "space origin": [105, 57.5, 0.5]}
    header |= {"space dimension": 3, "encoding": encoding}
    nrrd.write(str(tmp_path / "k.nrrd"), STACK[:, ::-1], header, index_order="C")
    field = read_field(tmp_path / "k.nrrd", from_file=True)
    assert (field.values == STACK).all() and spans(field) == [(100, 130), (50, 60), (0, 4)]


@pytest.mark.parametrize("name", ["k.vtk", "k.vti"])
@pytest.mark.parametrize("at_points", [False, True])
def test_vtk(tmp_path, name, at_points):
    image, array = vtkCommonDataModel.vtkImageData(), numpy_to_vtk(STACK.ravel())
    image.SetDimensions(np.add(STACK.shape[::-1], not at_points))
    image.SetSpacing(10, 5, 1)
    image.SetOrigin((105, 52.5, 0.5) if at_points else (100, 50, 0))
    array.SetName("k")
    (image.GetPointData() if at_points else image.GetCellData()).AddArray(array)
    writer = vtkIOLegacy.vtkDataSetWriter() if name == "k.vtk" else vtkIOXML.vtkXMLImageDataWriter()
    writer.SetFileName(str(path := tmp_path / name))
    writer.SetInputData(image)
    writer.Write()
    field = read_field(path, from_file=True)
    assert (field.values == STACK).all() and spans(field) == [(100, 130), (50, 60), (0, 4)]
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match="not a readable VTK"):
        read_field(path)


@pytest.mark.parametrize(("row", "flow"), [("1 1 1 1", 0.25), ("1 1 1 0", 0)])
def test_the_sides_of_an_image_stay_where_no_pore_reaches_them(tmp_path, row, flow):
    (tmp_path / "k.txt").write_text(f"0 0 0 0\n{row}\n0 0 0 0")
    (tmp_path / "case.toml").write_text("""
        domain.widths = [1, 1]
        kappa = { file = "k.txt", facies = { 1 = 1.0 }, inactive = [0] }
        boundary = { left.value = "1", right.value = "0", top.value = "5", other.flux = "0" }
    """)
    with pytest.warns(AccuracyWarning, match="no active cell reaches"):
        assert load_case(tmp_path / "case.toml").solve().flows["left"] == pytest.approx(flow)
