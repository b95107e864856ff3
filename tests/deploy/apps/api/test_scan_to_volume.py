import h5py
import numpy as np
import pytest
import tifffile

import interface
from lfbp_core import LfbpError, get_backend, load_geometry
from lfbp_deploy import Reconstructor, nesterov, open_scan, reconstruct, write_volume
from support import FAN, LAMINOGRAPHY, cluttered_scan, counts_of, relative_error, write_yaml

PARALLEL = {
    "kind": "parallel",
    "angles": {"count": 90, "stop": 180},
    "detector": {"shape": [4, 96], "center": 50.3},
}


@pytest.fixture
def dxchange(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = counts_of(cluttered_scan(load_geometry(PARALLEL), 30))
        file["exchange/data_white"], file["exchange/theta"] = np.full((2, 4, 96), 40000), 2.0 * np.arange(90)
    return tmp_path / "scan.h5"


def _tiff(path):
    with tifffile.TiffFile(path) as file:
        return file.asarray(), file.imagej_metadata["unit"], file.imagej_metadata["spacing"]


def test_each_way_in_python_gives_the_commands_file(lfbp, dxchange, tmp_path):
    lfbp("reconstruct", dxchange, "--center", "auto", "--bin", 2, "--filter", "hann", "-o", tmp_path / "a.tif")
    reconstruct(dxchange, tmp_path / "b.tif", center="auto", bin=2, filter="hann", memory="2GB")
    with open_scan(dxchange, center="auto", bin=2) as scan:
        assert scan.shape == (90, 2, 48)
        volume = Reconstructor.classical(scan.geometry, "hann").reconstruct(scan.read())
        write_volume(tmp_path / "c.tif", volume, scan.geometry)
    expected = _tiff(tmp_path / "a.tif")
    assert expected[1:] == ("pixel", 2)
    for found in map(_tiff, (tmp_path / "b.tif", tmp_path / "c.tif")):
        assert relative_error(found[0], expected[0]) < 1e-5
        assert found[1:] == expected[1:]


def test_some_views_can_be_read_and_closing_frees_the_file(dxchange):
    with open_scan(dxchange) as scan:
        np.testing.assert_allclose(
            scan.read([7, 2]), cluttered_scan(load_geometry(PARALLEL), 30)[[7, 2]], atol=1e-3
        )
        with pytest.raises(LfbpError, match="90 views"):
            scan.read([90])
    h5py.File(dxchange, "w").close()  # HDF5 refuses this while the file is open
    with pytest.raises(LfbpError, match="closed"):
        scan.read()


def test_every_flag_of_the_command_is_a_keyword(dxchange, tmp_path):
    for flag in interface.commands()["reconstruct"]:
        if flag.startswith("--") and not flag.startswith(("--no-", "--output")):
            with pytest.raises(LfbpError, match=f"`{flag[2:].replace('-', '_')}` takes"):
                reconstruct(dxchange, tmp_path / "v.tif", **{flag[2:].replace("-", "_"): object()})


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"centre": 3}, "Did you mean 'center'"), ({"bin": 1.5}, "a whole number"), ({"center": np.nan}, "a column")],
)
def test_a_wrong_keyword_is_named(dxchange, options, cause):
    with pytest.raises(LfbpError, match=cause):
        open_scan(dxchange, **options)


def test_write_volume_refuses_what_does_not_fit_and_replaces_nothing_unasked(tmp_path):
    path = write_volume(tmp_path / "v.npy", np.ones((32, 32)), FAN)
    with pytest.raises(LfbpError, match="already exists"):
        write_volume(path, np.zeros((32, 32)), FAN)
    for volume, cause in ((np.zeros((32, 33)), "32 x 33"), (np.full((32, 32), np.nan), "NaN")):
        with pytest.raises(LfbpError, match=cause):
            write_volume(path, volume, FAN, overwrite=True)
    assert np.load(path).sum() == 32 * 32


@pytest.mark.parametrize("form", ["dict", "file", "model"])
def test_a_path_or_a_dict_serves_wherever_a_geometry_is_taken(models, tmp_path, form):
    source = {"dict": FAN, "file": write_yaml(tmp_path / "g.yaml", FAN), "model": models("fan")}[form]
    views, backend = cluttered_scan(load_geometry(FAN), 9), get_backend("cpu", source)
    for use in (
        lambda geometry: Reconstructor.classical(geometry).reconstruct(views),
        lambda geometry: Reconstructor.load(models("fan"), geometry=geometry).reconstruct(views),
        lambda geometry: nesterov(views, geometry, iterations=2),
        lambda geometry: backend.project(backend.backproject(views, geometry), geometry),
        lambda geometry: backend.transpose(np.ones((32, 32)), geometry),
    ):
        np.testing.assert_array_equal(use(source), use(load_geometry(FAN)))


def test_a_model_takes_only_the_keys_that_differ(models):
    found = Reconstructor.load(models("laminography"), geometry={"tilt": 40}).geometry
    np.testing.assert_array_equal(found.vectors, load_geometry({**LAMINOGRAPHY, "tilt": 40}).vectors)


def test_a_scan_gives_its_geometry_or_says_that_it_has_none(dxchange, tmp_path):
    np.testing.assert_allclose(
        load_geometry(dxchange).vectors[:, :3], load_geometry(PARALLEL).vectors[:, :3], atol=1e-9
    )
    np.save(tmp_path / "bare.npy", np.ones((3, 4, 5)))
    with pytest.raises(LfbpError, match="does not state its geometry"):
        load_geometry(tmp_path / "bare.npy")
