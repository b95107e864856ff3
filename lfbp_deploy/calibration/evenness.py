"""The mix of images that makes each material most even: empirical cupping correction (Kachelriess et al., 2006).

Nothing is assumed about the number of materials or their grey values. The image is cut along its edges into
regions, and each region should only be even in itself. So a step in density, such as a skin, is left as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from lfbp_core.support.arrays import Array, Float32, Float64, grey_of
from lfbp_deploy.methods.iterative.smoothing import smoothed

_ROUNDS, _REWEIGHTINGS = 6, 6
# An edge is a slope, per voxel and as a share of the grey value, that stands out from the noise and the texture.
_EDGE_SLOPES = (0.015, 0.1)
_OVER_TEXTURE = 2.5
_TEXTURE_QUANTILE = 0.3
_CELLS = 21  # across the image; a cell's mean has little noise or texture, either of which would bias the fit
_OUTLIER = 0.03  # of the grey value; a cell that is further off counts less (Cauchy's weights)
_AIR_WEIGHT = 0.5
_LEAST_CONTRAST = 0.1  # of the grey value, between a pore and what is around it
_IN_A_SLICE = np.pad(
    ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)]
)  # a voxel's neighbours


class Mix(NamedTuple):
    """weights: one for each image, and none negative. They give the material a mean of 1.
    before, after: the RMS unevenness of the first image and of the mix, as shares of the grey value.
    interior: the share of the material that lies away from edges.
    """

    weights: Float64
    before: float
    after: float
    interior: float


def _calm(image: Float32, matter: Array, grey: float) -> Array:
    """Which voxels lie on no edge."""
    slopes = np.stack([np.hypot(*np.gradient(smoothed(each[None], 1)[0])) for each in image]) / grey
    return np.asarray(
        slopes < np.clip(_OVER_TEXTURE * np.quantile(slopes[matter], _TEXTURE_QUANTILE), *_EDGE_SLOPES)
    )


def least_nonnegative(gram: Float64, means: Float64) -> Float64:
    """The k >= 0 with means . k = 1 that has the least k' gram k.

    It is a multiple of the k >= 0 with the least k' gram k - 2 means . k, which is non-negative least squares.
    """
    regular = gram + np.diag(1e-9 * np.diag(gram) + 1e-14 * means**2 + 1e-300)
    scales = np.sqrt(np.diag(regular))
    root = np.linalg.cholesky(regular / np.outer(scales, scales))
    best = nnls(root.T, np.linalg.solve(root, means / scales), maxiter=100 * len(means))[0] / scales
    return np.asarray(best / (best @ means))


class _Cells:
    """The voxels whose region is not 0, grouped by that region and by a square grid."""

    def __init__(self, labels: Array) -> None:
        flags = labels > 0
        size = max(4, flags.shape[2] // _CELLS)
        _, y, x = np.nonzero(flags)
        side = max(flags.shape) // size + 1
        regions = labels[flags].astype(np.int64)
        keys = (regions * side + y // size) * side + x // size
        keys, self._members, self.sizes = np.unique(keys, return_inverse=True, return_counts=True)
        self._flags = flags
        self._regions = np.unique(keys // side**2, return_inverse=True)[1]

    def means(self, images: Float32) -> Float64:
        """`(cells, images)`."""
        return np.stack([np.bincount(self._members, each[self._flags]) / self.sizes for each in images], axis=1)

    def deviations(self, means: Float64, weights: Float64) -> Float64:
        """`means`, less the weighted mean of each cell's region."""
        sums = np.stack([np.bincount(self._regions, weights * each) for each in means.T], axis=1)
        return np.asarray(means - (sums / np.bincount(self._regions, weights)[:, None])[self._regions])


def _phases(image: Float32, seen: Array, grey: float) -> Array:
    """1 well inside the material, and 2 well inside its pores or the air. A voxel is judged by those near it."""
    smooth = np.stack([smoothed(each[None], 1)[0] for each in image])
    size = (1, *[2 * max(4, image.shape[2] // _CELLS) + 1] * 2)
    brightest, darkest = (
        ndimage.uniform_filter(way(smooth, size), size) for way in (ndimage.grey_closing, ndimage.grey_opening)
    )
    is_flat = brightest - darkest < _LEAST_CONTRAST * grey
    solid = np.where(is_flat, smooth > grey / 2, smooth > (brightest + darkest) / 2)
    inner, outer = (ndimage.binary_erosion(seen & each, _IN_A_SLICE) for each in (solid, ~solid))
    return np.asarray(inner + 2 * outer)


def most_even(images: Float32, seen: Array, indifference: float, *, is_porous: bool = False) -> Mix:
    """images: (n, z, y, x), of which the first is the uncorrected one. seen: the voxels that count.

    indifference: of mixes whose unevenness differs by less, the one that changes the grey value least wins.
    is_porous: the part is taken for one material and its pores, in place of any number of regions.
    """
    mix = np.eye(len(images))[0]
    calm = np.zeros(seen.shape, dtype=bool)
    for _ in range(_ROUNDS):
        image = np.tensordot(mix.astype(np.float32), images, 1)
        grey = grey_of(image, seen)
        matter = seen & (image > (grey) / 2)
        # A true edge shows in every mix. A steep rim that one mix has removed was an artefact.
        calm |= _calm(image, matter, grey)
        regions = ndimage.label(ndimage.binary_erosion(seen & calm, _IN_A_SLICE), _IN_A_SLICE)[0]
        labels = _phases(image, seen, grey) if is_porous else regions
        if not labels.any():
            return Mix(mix, 0.0, 0.0, 0.0)
        cells = _Cells(labels)
        greys = np.array([each[matter].mean(dtype=np.float64) for each in images])
        means = cells.means(images)
        others = np.r_[0, greys[1:]]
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
    return Mix(mix, before, after, float(np.mean(labels[matter] > 0)))
