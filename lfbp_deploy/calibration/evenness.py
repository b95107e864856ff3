"""The mix of images that makes each material most even: empirical cupping correction (Kachelriess et al., 2006).

Nothing is assumed about the number of materials or their grey values. The image is cut along its edges into
regions, and each region should only be even in itself. So a step in density, such as a skin, is left as it is.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, Indices
from lfbp_deploy.methods.iterative.smoothing import smoothed

_ROUNDS, _REWEIGHTINGS = 6, 6
# An edge is a slope, per voxel and as a share of the grey value, that stands out from the noise and the texture.
_EDGE_SLOPES, _OVER_TEXTURE, _TEXTURE_QUANTILE = (0.015, 0.1), 2.5, 0.3
_CELLS = 21  # across the image; a cell's mean has little noise or texture, either of which would bias the fit
_OUTLIER = 0.03  # of the grey value; a cell that is further off counts less (Cauchy's weights)
_AIR_WEIGHT = 0.5


class Mix(NamedTuple):
    """weights: one for each image, and none negative. They give the material a mean of 1.
    before, after: the RMS unevenness of the first image and of the mix, as shares of the grey value.
    interior: the share of the material that lies away from edges.
    """

    weights: Float64
    before: float
    after: float
    interior: float


def grey_of(image: Array, seen: Array) -> float:
    """The grey value of the material that holds most of the attenuation."""
    values = np.maximum(image[seen], 0).astype(np.float64)
    return float(values @ values / max(values.sum(), 1e-300))


def _eroded(flags: Array) -> Array:
    """Within each slice."""
    padded = np.pad(flags, [(0, 0), (1, 1), (1, 1)])
    return np.asarray(
        flags & padded[:, 2:, 1:-1] & padded[:, :-2, 1:-1] & padded[:, 1:-1, 2:] & padded[:, 1:-1, :-2]
    )


def _connected_regions(flags: Array) -> Indices:
    """For each flagged voxel of a slice, in order, the first one that it is connected with."""
    numbers = np.cumsum(flags).reshape(flags.shape) - 1
    down, across = flags[1:] & flags[:-1], flags[:, 1:] & flags[:, :-1]
    pairs = np.hstack([[numbers[1:][down], numbers[:-1][down]], [numbers[:, 1:][across], numbers[:, :-1][across]]])
    roots = np.arange(np.count_nonzero(flags))
    while (pairs := (joined := roots[pairs])[:, joined[0] != joined[1]]).size:
        np.minimum.at(roots, pairs.max(axis=0), pairs.min(axis=0))
        while not np.array_equal(further := roots[roots], roots):
            roots = further
    return roots


def _calm(image: Float32, matter: Array, grey: float) -> Array:
    """Which voxels lie on no edge."""
    slopes = np.stack([np.hypot(*np.gradient(smoothed(each[None], 1)[0])) for each in image]) / grey
    return np.asarray(
        slopes < np.clip(_OVER_TEXTURE * np.quantile(slopes[matter], _TEXTURE_QUANTILE), *_EDGE_SLOPES)
    )


def least_nonnegative(gram: Float64, means: Float64) -> Float64:
    """The k >= 0 with means . k = 1 that has the least k' gram k. There are so few that every subset is tried."""
    used = np.array(list(product((0, 1), repeat=len(means)))[1:])
    regular = gram + np.diag(1e-9 * np.diag(gram) + 1e-14 * means**2 + 1e-300)
    systems = regular * used[:, None] * used[:, :, None] + np.eye(len(means)) * (1 - used[:, None])
    found = np.linalg.solve(systems, (means * used)[..., None])[..., 0]
    best = found[np.argmax((found @ means) * (found >= 0).all(axis=1))]
    return np.asarray(best / (best @ means))


class _Cells:
    """The flagged voxels, grouped by their region and by a square grid."""

    def __init__(self, flags: Array) -> None:
        size = max(4, flags.shape[2] // _CELLS)
        _, y, x = np.nonzero(flags)
        side = max(flags.shape) // size + 1
        regions = np.concatenate([_connected_regions(each) + at * each.size for at, each in enumerate(flags)])
        keys = (regions * side + y // size) * side + x // size
        keys, self._members, self.sizes = np.unique(keys, return_inverse=True, return_counts=True)
        self._flags, self._regions = flags, np.unique(keys // side**2, return_inverse=True)[1]

    def means(self, images: Float32) -> Float64:
        """`(cells, images)`."""
        return np.stack([np.bincount(self._members, each[self._flags]) / self.sizes for each in images], axis=1)

    def deviations(self, means: Float64, weights: Float64) -> Float64:
        """`means`, less the weighted mean of each cell's region."""
        sums = np.stack([np.bincount(self._regions, weights * each) for each in means.T], axis=1)
        return np.asarray(means - (sums / np.bincount(self._regions, weights)[:, None])[self._regions])


def most_even(images: Float32, seen: Array, indifference: float) -> Mix:
    """images: (n, z, y, x), of which the first is the uncorrected one. seen: the voxels that count.

    indifference: of mixes whose unevenness differs by less, the one that changes the grey value least wins.
    """
    mix, calm = np.eye(len(images))[0], np.zeros(seen.shape, dtype=bool)
    for _ in range(_ROUNDS):
        image = np.tensordot(mix.astype(np.float32), images, 1)
        matter = seen & (image > (grey := grey_of(image, seen)) / 2)
        # A true edge shows in every mix. A steep rim that one mix has removed was an artefact.
        calm |= _calm(image, matter, grey)
        if not (flags := _eroded(seen & calm)).any():
            return Mix(mix, 0.0, 0.0, 0.0)
        cells, greys = _Cells(flags), np.array([each[matter].mean(dtype=np.float64) for each in images])
        means, others = cells.means(images), np.r_[0, greys[1:]]
        restraint = indifference**2 * np.outer(others, others)
        weights = usual = np.asarray(cells.sizes * np.where(means @ mix < grey / 2, _AIR_WEIGHT, 1), np.float64)
        for _ in range(_REWEIGHTINGS):
            deviations = cells.deviations(means, weights)
            mix = least_nonnegative((deviations.T * weights) @ deviations / weights.sum() + restraint, greys)
            weights = usual / (1 + (deviations @ mix / _OUTLIER) ** 2)
    before, after = (
        float(np.sqrt(np.average(each**2, weights=weights)))
        for each in (deviations[:, 0] / greys[0], deviations @ mix)
    )
    return Mix(mix, before, after, float(flags[matter].mean()))
