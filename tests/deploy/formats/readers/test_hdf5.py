import h5py
import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.formats.finding import read_scan
from lfbp_deploy import Reconstructor, open_scan
from support import CONE, ball_scan, counts_of, distances, relative_error, write_nxtomo

VIEWS = np.random.default_rng(0).integers(1, 200, (12, 5, 7))
STACK = {"kind": "parallel", "angles": {"count": 30}, "detector": {"shape": [10, 32], "pixel_size": 0.01}}
COUNTS = counts_of(ball_scan(load_geometry(STACK), (0.05, 0.03, 0.02), 0.04, 5))
PIXELS = {f"instrument/detector/{axis}_pixel_size": (10.0, "\xb5m") for axis in "xy"}
ANGLES = {"sample/rotation_angle": (np.arange(30) * 12.0, "degree")}


def _views(path):
    scan = read_scan(path)
    return np.stack([scan.read_view(view) for view in range(scan.shape[0])])


def _volume(path, **options):
    with open_scan(path, **options) as scan:
        return Reconstructor.classical(scan.geometry).reconstruct(scan.read())


@pytest.fixture
def nxtomo(tmp_path):
    return lambda frames=COUNTS, fields=(), name="s.nx", **attributes: write_nxtomo(
        tmp_path / name, frames, [0] * len(frames), {**PIXELS, **ANGLES, **dict(fields)}, **attributes
    )


def test_nxtomo_frames_are_sorted_by_key_and_units_converted(tmp_path):
    fields = dict.fromkeys(PIXELS, (6.5e-06, "m")) | {
        "sample/rotation_angle": (np.deg2rad(20 * np.arange(12)), "rad")
    }
    frames = VIEWS + 2000
    scan = read_scan(write_nxtomo(tmp_path / "s.nx", frames, [2, 1, 1, 0, 0, 0, 0, 3, 0, 0, 1, 2], fields))
    np.testing.assert_array_equal(_views(tmp_path / "s.nx"), frames[[3, 4, 5, 6, 8, 9]])
    np.testing.assert_allclose([*scan.flat.values()], [frames[[1, 2]].mean(axis=0), frames[10]], rtol=1e-6)
    np.testing.assert_allclose(scan.dark, frames[[0, 11]].mean(axis=0))
    assert list(scan.flat) == [-0.5, 5.5]
    assert scan.geometry["angles"] == pytest.approx([60, 80, 100, 120, 160, 180])
    assert scan.geometry["detector"]["pixel_size"] == pytest.approx([0.0065] * 2)


def test_the_samples_pixel_outranks_the_cameras(nxtomo):
    sized = nxtomo(fields={f"sample/{axis}_pixel_size": (1.0, "micrometer") for axis in "xy"}, name="lens.nx")
    assert relative_error(_volume(sized), 10 * _volume(nxtomo())) < 1e-4


@pytest.mark.parametrize(
    ("fields", "axes", "system"),
    [
        ({"transformations/ry": (180, "deg")}, 2, "McStas"),
        ({"transformations/rx": (180, "deg"), "transformations/ry": (0, "deg")}, 1, "McStas"),
        ({"transformations/rz": (180, "deg"), "transformations/ry": (180, "deg")}, (1, 2), None),
        ({"x_flipped": (True, "")}, 2, None),
    ],
)
def test_mirrored_frames_give_the_same_volume(nxtomo, fields, axes, system):
    fields = {f"instrument/detector/{name}": value for name, value in fields.items()}
    attributes = {"NeXus_Coordinate_System": system} if system else {}
    mirrored = nxtomo(np.flip(COUNTS, axes), fields, "mirrored.nx", **attributes)
    assert relative_error(_volume(mirrored), _volume(nxtomo())) < 1e-4


@pytest.mark.parametrize(
    ("stated", "half", "column"), [(11.5, True, 27), (-11.5, True, 4), (16.5, False, 16.5), (1, False, 16.5)]
)
def test_the_stated_axis_is_used(nxtomo, stated, half, column):
    fields = {"x_rotation_axis_pixel_position": (stated, ""), "field_of_view": ("Half" if half else "Full", "")}
    path = nxtomo(fields={f"instrument/detector/{name}": value for name, value in fields.items()})
    assert load_geometry(path).matrices[0, 0, 3] == pytest.approx(column)


def test_the_newer_flag_marks_a_half_acquisition_too(nxtomo):
    fields = {"x_rotation_axis_pixel_position": (12.5, ""), "half_acquisition": (True, "")}
    path = nxtomo(fields={f"instrument/detector/{name}": value for name, value in fields.items()})
    assert load_geometry(path).matrices[0, 0, 3] == pytest.approx(28)


def test_a_half_acquisition_with_no_axis_is_warned_of(nxtomo, caplog):
    open_scan(nxtomo(fields={"instrument/detector/field_of_view": ("Half", "")}), trust_geometry=True).close()
    assert "half acquisition" in caplog.text


def test_a_near_source_makes_a_cone_and_a_far_one_does_not(nxtomo):
    def geometry(near, behind, pixel):
        fields = {"instrument/source/distance": (-near, "mm"), "instrument/detector/distance": (behind / 1000, "m")}
        return load_geometry(nxtomo(np.ones((30, 20, 32)), fields | dict.fromkeys(PIXELS, (pixel, "mm"))))

    expected = load_geometry({**CONE, "angles": {"count": 30, "stop": -360}})
    np.testing.assert_allclose(geometry(100, 100, 2.0).vectors, expected.vectors, atol=1e-9)
    assert (geometry(1e5, 1e5, 0.01).beam, geometry(1e5, 1e5, 0.01).volume.voxel_size[2]) == ("parallel", 0.005)


@pytest.mark.parametrize(("axis", "attributes"), [("y", {"NeXus_Coordinate_System": "McStas"}), ("z", {})])
def test_a_rising_stage_makes_a_helix(nxtomo, axis, attributes):
    angles, heights = np.arange(90) * 12.0, np.linspace(-0.1, 0.1, 90)
    # Row 0 is on top, so a ball that rises moves to lower z.
    one = [load_geometry({**STACK, "angles": {"values": [angle], "unit": "degrees"}}) for angle in angles]
    views = np.concatenate(
        [ball_scan(each, (0.03, 0, -height), 0.07, 5) for each, height in zip(one, heights, strict=True)]
    )
    fields = {"sample/rotation_angle": (angles, "deg"), f"sample/{axis}_translation": (heights + 3, "mm")}
    with open_scan(nxtomo(views, fields, **attributes), input="attenuation") as scan:
        volume = Reconstructor.classical(scan.geometry).reconstruct(scan.read())
    assert volume[distances(scan.geometry, (0.03, 0, 0)) < 0.05].mean() == pytest.approx(5, rel=0.05)
    with pytest.raises(LfbpError, match="helical"):
        read_scan(nxtomo(views, fields | {f"sample/{axis}_translation": (heights, "")}, "bare.nx", **attributes))


def test_a_steady_rise_in_a_cone_is_the_kind_helical(nxtomo):
    fields = {"instrument/source/distance": (-100, "mm"), "instrument/detector/distance": (100, "mm")}
    fields |= dict.fromkeys(PIXELS, (2.0, "mm")) | {"sample/rotation_angle": (np.arange(90) * 12.0, "deg")}
    steady, bent = (
        load_geometry(nxtomo(np.ones((90, 20, 32)), fields | {"sample/z_translation": (heights, "mm")}))
        for heights in (np.arange(90) / 2, np.arange(90) / 2 + 2.0 * (np.arange(90) == 40))
    )
    assert (steady.description["kind"], abs(steady.description["feed"])) == ("helical", pytest.approx(15))
    assert bent.description["kind"] == "vectors"
    np.testing.assert_allclose(np.delete(steady.vectors - bent.vectors, 40, axis=0), 0, atol=0.05)


def test_diamonds_layout_is_read(nxtomo):
    expected, path = _volume(nxtomo()), nxtomo(name="diamond.nxs")
    with h5py.File(path, "r+") as file:
        file.move("entry/instrument/detector", "entry/instrument/imaging")
        file.create_group("entry/imaging").attrs["NX_class"] = "NXdata"
        file.move("entry/sample/rotation_angle", "entry/imaging/gts_theta_value")
    np.testing.assert_array_equal(_volume(path), expected)


@pytest.mark.parametrize("link", ["virtual", "external"])
def test_a_missing_source_is_named_and_a_present_one_is_never_replaced(nxtomo, lfbp, tmp_path, link):
    expected, path = _volume(nxtomo()), nxtomo(name="master.nx")
    with h5py.File(tmp_path / "frames.h5", "w") as raw:
        raw["data"] = COUNTS
    with h5py.File(path, "r+") as file:
        detector = file["entry/instrument/detector"]
        del detector["data"]
        if link == "external":
            detector["data"] = h5py.ExternalLink("frames.h5", "data")
        else:
            layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
            layout[:] = h5py.VirtualSource("./frames.h5", "data", COUNTS.shape)
            detector.create_virtual_dataset("data", layout)
    np.testing.assert_array_equal(_volume(path), expected)
    lfbp("reconstruct", path, "-o", tmp_path / "frames.h5", "--overwrite", refused="in use")
    (tmp_path / "frames.h5").unlink()
    lfbp("inspect", path, refused="frames.h5, which is missing")


@pytest.mark.parametrize("name", ["Blosc", "Bitshuffle", "LZ4", "Zstd"])
def test_a_beamlines_compression_is_read_or_named(tmp_path, monkeypatch, name):
    hdf5plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("exchange/data", data=COUNTS, chunks=(1, 10, 32), **getattr(hdf5plugin, name)())
    np.testing.assert_array_equal(_views(tmp_path / "s.h5"), COUNTS)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda number: False)
    with pytest.raises(LfbpError, match=rf"(?i){name}, which needs hdf5plugin"):
        read_scan(tmp_path / "s.h5")


def test_the_aps_pixel_size_and_its_flats_from_both_ends_are_read(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = (
            VIEWS,
            np.repeat([300, 300, 330, 330], 35).reshape(4, 5, 7),
        )
        file["measurement/instrument/detection_system/objective/resolution"] = [0.69]
        file["process/acquisition/flat_fields/mode"] = [b"Both"]
    scan = read_scan(tmp_path / "s.h5")
    assert scan.geometry["detector"]["pixel_size"] == pytest.approx([0.00069] * 2)
    assert {place: flat.mean() for place, flat in scan.flat.items()} == {-0.5: 300, 11.5: 330}


def test_dxchange_angles_that_look_like_radians_are_questioned(lfbp, tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = VIEWS, np.linspace(0, np.pi, 12)
    arguments = ["reconstruct", tmp_path / "s.h5", "--air", 250, "-o", tmp_path / "v.tif"]
    lfbp(*arguments, refused="looks like radians")
    lfbp(*arguments, "--set", "angles.unit=radians")
