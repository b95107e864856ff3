"""RX Solutions `geom.csv`, which has each view's pose, with `unireconstruction.xml` and the folder `Proj`."""

import csv
from dataclasses import replace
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
_TITLES = ["name", "source", "imager center", "imager top", "imager right"]
# Their y points up, and our z points down the rows. This is a rotation, so parts keep their handedness.
_OUR_AXES = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_SQUARE = 0.01  # by which a pixel's sides may differ


def _named(folder: Path, name: str) -> Path | None:
    return next((path for path in visible(folder) if path.name.lower() == name), None)


def _poses_at(path: Path) -> Path | None:
    is_header = path.name.lower() in (_POSES, _SETTINGS)
    return _named(path.parent if is_header else path, _POSES) if is_header or path.is_dir() else None


def _read_poses(path: Path) -> tuple[list[str], Float64]:
    """Each view's file, and `(views, 4, 3)`: its source, and its detector's middle, top edge and right edge."""
    lines = [line for line in read_text(path).splitlines() if line.strip(" ;,\t")]
    delimiter = next((each for each in ";\t" if lines and each in lines[0]), ",")
    titles, *rows = [[cell.strip() for cell in row] for row in csv.reader(lines or [" "], delimiter=delimiter)]
    if [cell.lower() for cell in titles if cell] != _TITLES:
        raise LfbpError(f"{path} should have the columns name, source, Imager Center, Imager Top and Imager Right.")
    points = []
    for number, row in enumerate(rows[1:], 3):
        try:
            points.append(np.array([float(cell.replace(",", ".")) for cell in row[1:] if cell]).reshape(4, 3))
            if not np.isfinite(points[-1]).all():
                raise ValueError
        except ValueError:
            raise LfbpError(f"{path}, line {number}: expected a file's name and 12 numbers.") from None
    if not points:
        raise LfbpError(f"{path} lists no view.")
    return [PureWindowsPath(row[0]).name.lower() for row in rows[1:]], np.array(points) @ _OUR_AXES.T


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
