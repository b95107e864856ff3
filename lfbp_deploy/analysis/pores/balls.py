"""Solder balls, and the share of each that is void in its widest plane."""

import math
from typing import NamedTuple

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32, Float64
from lfbp_core.support.listening import progress
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_deploy.methods.iterative.smoothing import smoothed

_LEAST_RADIUS, _LEAST_SHARE = 3.0, 0.6  # voxels, and of the usual ball's radius; vias and pads are smaller
_FINER = 4  # samples to a voxel
_MOST_BLUR = 1.2  # voxels
_CROP = 1.6  # radii
_OTHER_PLANES = (-0.5, -0.25, 0.25, 0.5)  # radii from the widest
_FAINTEST_VOID = 0.25  # of the solder's contrast


class Ball(NamedTuple):
    """center: (z, y, x), in voxels. radius: in voxels of its plane. image: that plane, from 0 around it to 1.

    void_area: a share of its own area. off_plane: the largest in any plane near the widest, as a share of that.
    """

    center: tuple[float, ...]
    radius: float
    void_area: float
    off_plane: float
    image: Float32


class Grid(NamedTuple):
    """normal: the axis across the board. plane: the brightest voxel along each line of that axis."""

    normal: int
    plane: Float32
    balls: list[Ball]


def _brightest(voxels: Voxels) -> list[Float32]:
    """The maximum-intensity projections along z, y and x."""
    depth, height, width = voxels.shape
    along = [np.full(shape, -np.inf, np.float32) for shape in ((height, width), (depth, width), (depth, height))]
    with progress("Looking for balls", depth) as advance:
        for index in range(depth):
            image = smoothed(voxels.read(slice(index, index + 1), slice(None)), 1)[0]
            np.maximum(along[0], image, out=along[0])
            along[1][index] = image.max(axis=0)
            along[2][index] = image.max(axis=1)
            advance(1)
    return along


def _discs(plane: Float32) -> Float64:
    """`(n, 3)`: the row, the column and the radius of each round, dense patch that is whole."""
    from scipy import ndimage

    ground, top = np.quantile(plane, (0.25, 0.998))
    dense = ndimage.binary_fill_holes(plane > (ground + top) / 2)
    depths = ndimage.distance_transform_edt(dense)
    peaks = np.argwhere((depths >= _LEAST_RADIUS) & (depths == ndimage.maximum_filter(depths, 5)))
    turns = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    taken = np.zeros(plane.shape, bool)
    discs = []
    for peak in peaks[np.argsort(-depths[tuple(peaks.T)], kind="stable")]:
        radius = depths[tuple(peak)]
        around = np.rint(peak[:, None] + (1.2 * radius + 1) * np.stack([np.sin(turns), np.cos(turns)])).astype(int)
        is_whole = (peak >= radius).all() and (peak + radius < plane.shape).all()
        if (
            is_whole
            and not taken[tuple(peak)]
            and dense.take(np.ravel_multi_index(around, plane.shape, "clip")).mean() < 0.4
        ):
            taken[tuple(slice(max(0, int(at - radius)), int(at + radius) + 1) for at in peak)] = True
            discs.append([*peak, radius])
    found = np.reshape(discs, (-1, 3))
    usual = np.average(found[:, 2], weights=found[:, 2] ** 2) if discs else 0
    return np.asarray(found[found[:, 2] >= _LEAST_SHARE * usual])


def _void_area(image: Float32, inside: Array, blur: float) -> float:
    """In samples. Each void is outlined at half of its own depth, since laminography loses some of that."""
    from scipy import ndimage

    labels, count = ndimage.label(inside & (image < 1 - _FAINTEST_VOID))
    area = 0.0
    for number in range(1, count + 1):
        depths = 1 - image[labels == number]
        if outlined := int(np.sum(depths > np.clip(np.quantile(depths, 0.9), 0.7, 1) / 2)):
            area += outlined + min(2 * math.pi * blur**2, outlined / 2)  # blur shrinks the outline of a sphere
    return area


class _Column:
    """The voxels around one ball, with the board's normal first. Its planes are sampled finely."""

    def __init__(self, voxels: Voxels, normal: int, disc: Float64) -> None:
        from scipy import ndimage

        self._normal = normal
        self._middle = disc[:2]
        reach = math.ceil(_CROP * disc[2]) + 1
        across = [axis for axis in range(3) if axis != normal]
        self._flatness = voxels.voxel_size[across[0]] / voxels.voxel_size[normal]
        region = [slice(0, side) for side in voxels.shape]
        for axis, at in zip(across, disc[:2].astype(int).tolist(), strict=True):
            region[axis] = slice(max(0, at - reach), at + reach + 1)
        self._voxels = np.moveaxis(voxels.read(region[0], region[1])[..., region[2]], normal, 0).copy()
        self._steps = np.mgrid[(slice(-reach * _FINER, reach * _FINER + 1),) * 2] / _FINER
        self._places = self._steps + (disc[:2] - [region[axis].start for axis in across])[:, None, None]
        self._radii = np.hypot(*self._steps) / disc[2]
        # Only near the widest plane does the ball reach out to its rim.
        rim = self._places[:, (self._radii > 0.7) & (self._radii < 0.95)]
        profile = np.array(
            [ndimage.map_coordinates(each, rim, order=1, mode="nearest").mean() for each in self._voxels]
        )
        runs, _ = ndimage.label(profile >= (profile.max() + max(profile.min(), profile.max() / 2)) / 2)
        self._level = float(np.mean(np.flatnonzero(runs == runs[profile.argmax()])))
        widest = self._plane(0)
        self._ground = float(np.median(widest[(self._radii > 1.25) & (self._radii < _CROP)]))
        self.contrast = float(np.quantile(widest[self._radii < 0.8], 0.7)) - self._ground

    def _plane(self, height: float) -> Float32:
        """That many voxels above the widest."""
        from scipy.ndimage import map_coordinates

        levels = np.arange(len(self._voxels))
        weights = np.maximum(0, 1 - np.abs(levels - np.clip(self._level + height, 0, levels[-1])))
        return np.asarray(
            map_coordinates(np.tensordot(weights, self._voxels, 1), self._places, np.float32, mode="nearest")
        )

    def ball(self, contrast: float) -> Ball:
        """contrast: that of sound solder, which a ball with a large void does not reach."""
        from scipy import ndimage

        def relative(height: float) -> Float32:
            return (self._plane(height) - self._ground) / np.float32(max(contrast, self.contrast))

        def body_of(image: Float32) -> Array:
            return np.asarray(ndimage.binary_fill_holes((image > 0.5) & (self._radii < 1.25)))

        image = relative(0)
        body = body_of(image) | (self._radii < 0.75)
        edge = body ^ ndimage.binary_erosion(body)
        shift = self._steps[:, body].mean(axis=1)
        apart = np.hypot(*(self._steps - shift[:, None, None]))
        # A void may break through the rim, so the outline is the circle that most of the edge lies on.
        radius = float(np.median(apart[edge])) + 0.5 / _FINER
        slope = float(np.median(np.hypot(*np.gradient(image))[edge]))
        blur = min(1 / (math.sqrt(2 * math.pi) * slope), _MOST_BLUR * _FINER)
        area = math.pi * ((radius * _FINER) ** 2 + 2 * blur**2)
        others = [relative(away * radius * self._flatness) for away in _OTHER_PLANES]
        off_plane = max(
            _void_area(each, ndimage.binary_erosion(body_of(each), iterations=_FINER), blur) for each in others
        )
        center = tuple(np.insert(self._middle + shift, self._normal, self._level).tolist())
        return Ball(center, radius, _void_area(image, apart < radius - 0.7, blur) / area, off_plane / area, image)


def find_balls(voxels: Voxels) -> Grid:
    """The board may lie across any axis of the volume."""
    planes = _brightest(voxels)
    discs = [_discs(plane) for plane in planes]
    normal = int(np.argmax([len(each) for each in discs]))
    if not len(discs[normal]):
        raise LfbpError(
            f"The volume shows no solder balls. They must be round, and {2 * _LEAST_RADIUS:g} voxels wide or more."
        )
    rows = discs[normal][
        np.lexsort([discs[normal][:, 1], np.round(discs[normal][:, 0] / (2 * discs[normal][:, 2].mean()))])
    ]
    columns = [_Column(voxels, normal, disc) for disc in rows]
    contrast = float(np.quantile([each.contrast for each in columns], 0.75))
    return Grid(normal, planes[normal], [each.ball(contrast) for each in columns])
