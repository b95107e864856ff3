"""RX Solutions `geom.csv`, which has each view's pose, with `unireconstruction.xml` and the folder `Proj`."""

import csv
from dataclasses import replace
from itertools import dropwhile, product
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_core.geometry.circles import as_cone
from lfbp_core.support.arrays import Float64, length
from lfbp_core.support.text import read_text
from lfbp_deploy.formats.readers.folders import open_views
from lfbp_deploy.formats.readers.listing import list_views, visible

_POSES, _SETTINGS, _VIEWS = "geom.csv", "unireconstruction.xml", "proj"
_POINTS = ("source", "imager center", "imager top", "imager right")
# Their y points up, and our z points down the rows. This is a rotation, so parts keep their handedness.
_OUR_AXES = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_SQUARE = 0.01  # by which a pixel's sides may differ


def _named(folder: Path, name: str) -> Path | None:
    return next((path for path in visible(folder) if path.name.lower() == name), None)


def _poses_at(path: Path) -> Path | None:
    is_header = path.name.lower() in (_POSES, _SETTINGS)
    return _named(path.parent if is_header else path, _POSES) if is_header or path.is_dir() else None


def _columns(titles: list[str], axes: list[str]) -> list[int]:
    """That of the name, and the 12 of the points. Each point's title stands over its x, y and z."""
    points = [title for title in titles if title in _POINTS]
    places = [place for place, axis in enumerate(axes) if axis in ("x", "y", "z")]
    keys = [(points[number // 3], axes[place]) for number, place in enumerate(places)]
    return [titles.index("name"), *(places[keys.index(key)] for key in product(_POINTS, "xyz"))]


def _read_poses(path: Path) -> tuple[list[str], Float64]:
    """Each view's file, and `(views, 4, 3)`: its source, and its detector's middle, top edge and right edge."""
    numbered = enumerate(read_text(path).lower().splitlines(), 1)
    lines = dict(dropwhile(lambda each: _POINTS[1] not in each[1], numbered))
    try:
        delimiter = next(each for each in ";\t," if each in lines[min(lines)])
        cells = ([cell.strip() for cell in row] for row in csv.reader(lines.values(), delimiter=delimiter))
        (_, titles), (_, axes), *rows = [each for each in zip(lines, cells, strict=True) if any(each[1])]
        name, *columns = _columns(titles, axes)
    except (ValueError, IndexError, StopIteration, csv.Error):
        raise LfbpError(
            f"{path} should have the columns name, source, Imager Center, Imager Top and Imager Right, over a line "
            "with the x, y and z of each."
        ) from None
    names, points = [], []
    for number, row in rows:
        try:
            names.append(PureWindowsPath(row[name]).name)
            points.append(np.asarray_chkfinite([float(row[column].replace(",", ".")) for column in columns]))
        except (ValueError, IndexError):
            raise LfbpError(f"{path}, line {number}: expected a file's name and 12 numbers.") from None
    if not points:
        raise LfbpError(f"{path} lists no view.")
    return names, np.reshape(points, (-1, 4, 3)) @ _OUR_AXES.T


def _read_settings(path: Path) -> tuple[float, int, list[str]]:
    """The pixel size, the number of views, and what is not applied."""
    try:
        root = ElementTree.fromstring(read_text(path).strip())
        nodes = [root.find(f".//{name}") for name in ("volume_acquisition/voxelSize", "geometry", "profile")]
        voxel, distances, profile = ({} if node is None else node.attrib for node in nodes)
        pitch = float(voxel["X"]) * float(distances["sdd"]) / float(distances["sod"])
        views = int(profile["images"])
    except (ElementTree.ParseError, KeyError, ValueError, ZeroDivisionError) as error:
        why = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise LfbpError(f"Cannot read {path}: {why}.") from error
    if not 0 < pitch < np.inf:
        raise LfbpError(f"{path} gives the pixel size {pitch:g}.")
    is_corrected = root.find(".//correction") is not None or root.find(".//spot") is not None
    unused = (
        f"The corrections of the axis and of the spot's drift in {path.name} are not applied. The axis is measured."
    )
    return pitch, views, [unused] * is_corrected


def _geometry(points: Float64, shape: tuple[int, int], path: Path) -> dict[str, Any]:
    """z is 0 at the source's mean height."""
    source, middle, top, right = (points - (0, 0, points[:, 0, 2].mean())).swapaxes(0, 1)
    across, down = 2 * (right - middle) / shape[1], 2 * (middle - top) / shape[0]
    if not np.allclose(length(across), length(down), rtol=_SQUARE, atol=0):
        raise LfbpError(
            f"Views of {shape[0]} x {shape[1]} pixels do not have the proportions of the detector in {path}."
        )
    vectors = np.hstack([source, middle, across, down])
    return as_cone(vectors, shape) or {
        "kind": "vectors",
        "vectors": vectors.tolist(),
        "detector": {"shape": [*shape]},
    }


class RxSolutionsReader(ScanReader):
    name = "rx-solutions"
    priority = 5

    def accepts(self, path: Path) -> bool:
        return _poses_at(path) is not None

    def open(self, path: Path) -> Scan:
        poses = _poses_at(path)
        assert poses
        names, points = _read_poses(poses)
        settings = _named(poses.parent, _SETTINGS)
        pitch, views, notes = _read_settings(settings) if settings else (None, len(names), [])
        if len(names) < views:
            raise LfbpError(f"{poses} lists {len(names)} views, but {_SETTINGS} has {views}.")
        listing = list_views(_named(poses.parent, _VIEWS) or poses.parent)
        if listing.views:
            scan = open_views(listing)
        elif pitch:
            rows, columns = (round(2 * float(length(points[0, edge] - points[0, 1])) / pitch) for edge in (2, 3))
            scan = Scan(shape=(len(names), rows, columns), read_view=None)
        else:
            raise LfbpError(
                f"{poses} has neither its views nor {_SETTINGS} beside it, so the pixel size is unknown."
            )
        found = [each.name.lower() for each in listing.views]
        if len(found) == len(names) and set(found) == set(names) and found != names:
            points = points[[names.index(name) for name in found]]
        return replace(
            scan,
            geometry=_geometry(points, scan.shape[1:], poses),
            unit="mm",
            hints=("detector.center", "detector.roll"),
            assumptions=[*notes, *scan.assumptions],
            files=(poses, *([settings] if settings else []), *scan.files),
        )
