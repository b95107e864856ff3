"""The NXtomo layout of HDF5, as the ESRF and Diamond write it."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Angles, LfbpError, Scan
from lfbp_core.geometry.kinds import turns_made
from lfbp_core.support.arrays import Array, Float64, Indices
from lfbp_core.support.messages import Finding
from lfbp_core.support.schema import validate
from lfbp_core.support.units import millimetres_in
from lfbp_deploy.formats.readers.datasets import (
    as_text,
    attribute,
    files_behind,
    kiloelectronvolts,
    linked,
    millimetres,
    per_frame,
    release,
    scalar,
    stated_angles,
    view_reader,
)
from lfbp_deploy.formats.readers.frames import Frame, calibration
from lfbp_deploy.formats.readers.headers import CENTER_HINT, UNCHECKED
from lfbp_deploy.formats.readers.images import decoding
from lfbp_deploy.formats.readers.moving import with_shifts
from lfbp_deploy.formats.readers.rows import ALL_ROWS
from lfbp_deploy.formats.readers.stacks import stack_shape

_VIEW, _FLAT, _DARK = 0, 1, 2  # image_key
_MIRRORS = {(True, False): "columns", (False, True): "rows", (True, True): "both"}
_ENERGIES = ("instrument/beam/incident_energy", "beam/incident_energy", "instrument/monochromator/energy")
_NOTICEABLE = 0.5  # pixels
_SURELY_A_COLUMN = 0.35  # of the width; as a distance from the middle, more would need a half acquisition


def groups_in(group: Any) -> list[Any]:
    import h5py

    return [each for each in (group or {}).values() if isinstance(each, h5py.Group)]


def detector_of(entry: Any) -> Any:
    instrument = entry.get("instrument")
    keyed = [each for each in groups_in(instrument) if each.get("image_key", getlink=True) is not None]
    return next((each for each in keyed if each.name.endswith("/detector")), keyed[0] if keyed else None)


def _angles_of(entry: Any, frames: int) -> Any:
    """The dataset of angles.

    Diamond keeps it beside the frames, under the motor's name, and its readback is better than its set value.
    """
    if (angles := entry.get("sample/rotation_angle")) is not None:
        return angles
    named = [
        (name.endswith("_set"), each)
        for group in groups_in(entry)
        if attribute(group, "NX_class") == "nxdata"
        for name, each in group.items()
        if getattr(each, "size", 0) == frames and attribute(each, "units", "unit").startswith(("deg", "rad"))
        if np.ptp(each[()]) > 0
    ]
    return min(named, key=lambda pair: pair[0])[1] if named else None


def _is_mcstas(entry: Any, detector: Any) -> bool:
    """Whether the file uses NeXus's McStas axes, with y upright.

    The ESRF's files had z upright before their version 1.5.
    """
    if declared := attribute(entry, "NeXus_Coordinate_System"):
        return declared == "mcstas"
    return "transformations/rz" not in detector and not "0" < attribute(entry, "version") < "1.5"


def _flips(detector: Any, mcstas: bool) -> tuple[bool, bool]:
    """Whether the frames are stored mirrored from left to right, and from top to bottom."""
    flips = []
    for turn, switch in zip(("ry", "rx") if mcstas else ("rz", "ry"), ("x_flipped", "y_flipped"), strict=True):
        angle = abs(scalar(detector.get(f"transformations/{turn}")) or 0)
        flips.append(bool(np.isclose(angle, (180, np.pi), atol=0.01).any() or scalar(detector.get(switch))))
    return flips[0], flips[1]


def _distances(entry: Any, detector: Any) -> tuple[float | None, float, float]:
    """In mm from the object: to any source, and to the detector. Also the magnification."""
    near = millimetres(entry.get("instrument/source/distance"))
    behind = millimetres(detector.get("distance")) or 0
    return near, behind, (near + behind) / near if near else 1


def _beam(entry: Any, detector: Any, columns: int, notes: list[str]) -> dict[str, Any]:
    """The pixel size, and the distances of a source that is near enough to matter."""
    of_sample, of_detector = (
        [group.get(f"{axis}_pixel_size") for axis in "yx"] for group in (entry.get("sample", {}), detector)
    )
    near, behind, zoom = _distances(entry, detector)
    sizes = [millimetres(each) or 0 for each in of_sample]
    sizes = sizes if all(sizes) else [(millimetres(each) or 0) / zoom for each in of_detector]
    if not all(sizes):
        if any(each is not None for each in (*of_sample, *of_detector)):
            notes.append("The file's pixel size has no unit or no value, so it is not used.")
        return {"detector": {}}
    # At the edge of the view, a fan moves a point by up to r^2 / (2 * distance).
    if not near or columns**2 * sizes[1] / (8 * near) < _NOTICEABLE:
        return {"detector": {"pixel_size": sizes}}
    notes.append(UNCHECKED)
    cone = {"kind": "cone", "source_origin": near, "source_detector": near + behind}
    return {**cone, "detector": {"pixel_size": [size * zoom for size in sizes]}}


def _axis(detector: Any, columns: int, mirrored: bool, doubts: list[str]) -> float | None:
    """The centre of rotation. nabu counts it from the middle of the frame, and the standard from its edge."""
    half = "field_of_view" in detector and as_text(detector["field_of_view"][()]) == "half"
    half = half or ("half_acquisition" in detector and bool(np.any(detector["half_acquisition"][()])))
    stated = (scalar(detector.get(name)) for name in ("x_rotation_axis_pixel_position", "estimated_cor_from_motor"))
    if not (place := next(filter(None, stated), None)) or not -columns / 2 < place < columns:
        if half:
            text = "This is a half acquisition, but the file does not say where its axis is. Give --center."
            doubts.append(Finding("axis-not-stated", text))
        return None
    shift = place - (columns - 1) / 2 if place > (0.5 if half else _SURELY_A_COLUMN) * columns else place
    return (columns - 1) / 2 + (-shift if mirrored else shift)


def _travel(entry: Any, axis: str, views: Indices, frames: int) -> tuple[Float64, float | None]:
    """Where the stage was along `axis` in each view, and the millimetres in its unit."""
    dataset = entry.get(f"sample/{axis}_translation")
    if dataset is None or dataset.size != frames or dataset.dtype.kind not in "fiu":
        return np.zeros(len(views)), None
    return np.nan_to_num(np.ravel(dataset[()])[views]), millimetres_in(attribute(dataset, "units", "unit"))


def _steady_feed(angles: Any, rows: Float64) -> float | None:
    """The rows by which the stage moves in a turn, if it keeps pace with the angle."""
    turned = turns_made(validate(Angles, angles, "angles").degrees())
    feed = float(np.polyfit(turned, rows, 1)[0])
    return feed if np.abs(rows - feed * (turned - turned.max() / 2)).max() < _NOTICEABLE else None


def _with_rise(geometry: dict[str, Any], heights: Float64, scale: float | None, path: Path) -> dict[str, Any]:
    """A stage that rises moves the object towards row 0. Each view then sees a lower part of it."""
    pitch = geometry["detector"].get("pixel_size")
    if not (pitch and scale and "angles" in geometry):
        steps = np.diff(heights)
        if len(np.unique(heights)) > max(2, len(heights) / 2) and ((steps >= 0).all() or (steps <= 0).all()):
            raise LfbpError(f"{path} describes a helical scan, but not the pixel size and the rise in known units.")
        return geometry
    zoom = geometry.get("source_detector", 1) / geometry.get("source_origin", 1)
    rows = (heights - (heights.max() + heights.min()) / 2) * scale * zoom / pitch[0]
    if np.ptp(rows) < 2 * _NOTICEABLE:
        return geometry
    if "kind" in geometry and (feed := _steady_feed(geometry["angles"], rows)):
        return {**geometry, "kind": "helical", "feed": float(f"{feed * pitch[0] / zoom:.9g}")}
    return with_shifts({"kind": "parallel", **geometry}, 0 * rows, rows, source_too=True)


def _geometry(entry: Any, views: Indices, shape: tuple[int, int, int], path: Path) -> dict[str, Any]:
    """The fields of a `Scan` that describe it. `shape` counts all frames."""
    detector = detector_of(entry)
    notes = list[str]()
    doubts = list[str]()
    mcstas = _is_mcstas(entry, detector)
    flips = _flips(detector, mcstas)
    geometry = _beam(entry, detector, shape[2], notes)
    if (angles := _angles_of(entry, shape[0])) is not None:
        # A mirrored frame seems to turn the other way. NeXus turns anticlockwise, which matters only in a cone.
        sign = -1 if flips[0] != ("kind" in geometry) else 1
        geometry["angles"] = stated_angles(
            0.0 + sign * per_frame(angles, shape[0], path)[views].astype(float), angles, path
        )
    if flips in _MIRRORS:
        geometry["detector"]["mirror"] = _MIRRORS[flips]
        notes.append("The file says that its frames are stored mirrored, so the volume is mirrored back.")
    if (axis := _axis(detector, shape[2], flips[0], doubts)) is not None:
        geometry["detector"]["center"] = axis
        notes.append(CENTER_HINT)
    uprights = "y" if attribute(entry, "NeXus_Coordinate_System") == "mcstas" else "yz" if mcstas else "z"
    heights, scale = max(
        (_travel(entry, name, views, shape[0]) for name in uprights), key=lambda each: np.ptp(each[0])
    )
    sized = {**geometry, "detector": {**geometry["detector"], "shape": list(shape[1:])}}
    if (moved := _with_rise(sized, -heights if flips[1] else heights, scale, path)) is not sized:
        geometry = moved
        notes.append("The stage moves along the axis during the scan. A rise is taken to be towards the first row.")
    sideways, scale = _travel(entry, "x" if mcstas else "y", views, shape[0])
    if scale and np.ptp(sideways) * scale > 2 * sized["detector"].get("pixel_size", [np.inf])[-1]:
        text = "The stage moves sideways during the scan, which is not applied. State the views as vectors."
        doubts.append(Finding("stage-moves-sideways", text))
    geometry = {key: value for key, value in geometry.items() if value != {}}
    return {"geometry": geometry, "assumptions": notes, "doubts": doubts, "hints": ("detector.center",)}


def read_nxtomo(entry: Any, path: Path) -> Scan:
    detector = detector_of(entry)
    if (data := linked(detector, "data", path)) is None:
        raise LfbpError(f"{path}: {detector.name} holds no frames.")
    files = files_behind(data, path)
    count, rows, columns = shape = stack_shape(data.shape, data.dtype, path)
    # image_key_control also marks the alignment views that image_key counts as ordinary.
    keys = per_frame(detector.get("image_key_control", linked(detector, "image_key", path)), count, path)
    views = np.flatnonzero(keys == _VIEW)

    def read(frame: int, kept: slice = ALL_ROWS) -> Array:
        with decoding(path):
            return np.asarray(data[frame, kept] if data.ndim == 3 else data[frame][None][kept])

    def frame_at(index: int) -> Frame:
        return partial(read, index), f"frame {index} of {path}"

    flats = defaultdict(list)
    for index in np.flatnonzero(keys == _FLAT).tolist():
        flats[int(np.searchsorted(views, index)) - 0.5].append(frame_at(index))
    frames = calibration(flats, [frame_at(index) for index in np.flatnonzero(keys == _DARK).tolist()], shape[1:])
    if not len(views):
        return Scan(shape=shape, read_view=None, files=files, close=partial(release, [data]), **frames)
    described = _geometry(entry, views, shape, path)
    described["doubts"] += frames.pop("doubts")
    _, behind, zoom = _distances(entry, detector)
    propagation = millimetres(entry.get("sample/propagation_distance"))  # already divided by the magnification
    return Scan(
        shape=(len(views), rows, columns),
        read_view=view_reader(data, lambda view, kept: read(int(views[view]), kept)),
        unit="mm",
        energy=next(filter(None, (kiloelectronvolts(entry.get(name)) for name in _ENERGIES)), None),
        distance=propagation * zoom if propagation else behind,
        magnification=zoom,
        files=files,
        close=partial(release, [data]),
        **frames,
        **described,
    )
