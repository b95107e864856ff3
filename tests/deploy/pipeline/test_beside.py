"""A folder with a stack of views, its flats, its darks and a geometry file."""

import numpy as np
import pytest
import tifffile

from lfbp_core import LfbpError, load_geometry
from lfbp_deploy import open_scan
from support import CONE, cluttered_scan, relative_error, write_yaml

VIEWS = cluttered_scan(load_geometry(CONE), 9)
FLAT = np.random.default_rng(0).uniform(20000, 40000, VIEWS.shape[1:])


def _write(path, frames):
    tifffile.imwrite(path, np.asarray(frames, "f4"), photometric="minisblack")


@pytest.fixture
def folder(tmp_path):
    _write(tmp_path / "views.tif", 900 + FLAT * np.exp(-VIEWS))
    _write(tmp_path / "flats.tif", [900 + FLAT] * 5)
    _write(tmp_path / "dark.tif", 900 + 0 * FLAT)
    write_yaml(tmp_path / "geometry.yaml", CONE)
    write_yaml(tmp_path / "notes.yaml", {"operator": "night shift"})
    return tmp_path


def _error(path, **options):
    with open_scan(path, **options) as scan:
        return relative_error(scan.read(), VIEWS)


@pytest.mark.parametrize("name", [".", "views.tif"])
def test_the_folder_or_its_stack_is_enough(folder, name):
    assert _error(folder / name) < 1e-4


@pytest.mark.parametrize(("second", "option"), [("flats_2.tif", "flat"), ("other.yaml", "geometry")])
def test_of_several_the_user_must_choose(folder, second, option):
    first = folder / {"flat": "flats.tif", "geometry": "geometry.yaml"}[option]
    (folder / second).write_bytes(first.read_bytes())
    with pytest.raises(LfbpError, match=f"Several files.*--{option}.*{second}"):
        _error(folder)
    assert _error(folder, **{option: first}) < 1e-4


def test_each_of_two_scans_takes_the_flat_that_bears_its_name(folder):
    (folder / "flats.tif").rename(folder / "views_flat.tif")
    _write(folder / "second.tif", 900 + FLAT[::-1] * np.exp(-VIEWS))
    _write(folder / "second_flat.tif", 900 + FLAT[::-1])
    assert max(_error(folder / "views.tif"), _error(folder / "second.tif")) < 1e-4
    with pytest.raises(LfbpError, match="several files that could be the scan"):
        _error(folder)


@pytest.mark.parametrize("views", [VIEWS, np.exp(-VIEWS)], ids=["line integrals", "transmissions"])
def test_views_that_were_already_corrected_are_not_corrected_again(folder, views):
    _write(folder / "views.tif", views)
    assert _error(folder) < 1e-3
