"""Flaws that are put into a real scan, and spots that a method makes up."""

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

from lfbp_core.support.arrays import Array, Float32

_COUNT, _APART = 6, 24  # flaws of each kind, and the voxels between any two
_MATTER = 0.4  # of the densest
_EVEN_SHARE = 0.3  # of the matter


def _matter(reference: Float32, inside: Array, width: int) -> tuple[Float32, Array]:
    """The smoothed reference, and where a square of this width holds nothing but matter."""
    smooth = uniform_filter(reference, (1, 5, 5))
    return smooth, inside & (
        minimum_filter(smooth, (1, width, width)) > _MATTER * np.quantile(smooth[inside], 0.995)
    )


def draw_flaws(reference: Float32, inside: Array) -> dict[str, Float32]:
    """What voids 4 voxels wide, and cracks of 1 x 12 voxels, take from the object. Thin walls keep their part."""
    rng, (smooth, matter) = np.random.default_rng(0), _matter(reference, inside, 3)
    z, y, x = np.ogrid[tuple(slice(side) for side in reference.shape)]
    depth, places = len(reference) // 2, []
    for place in rng.permutation(np.argwhere(matter[depth])):
        if len(places) < 2 * _COUNT and all(np.hypot(*(place - other)) > _APART for other in places):
            places.append(place)
    flaws = {"void": np.zeros_like(reference), "crack": np.zeros_like(reference)}
    for index, (row, column) in enumerate(places):
        turn, high = rng.uniform(0, np.pi), (z - depth) * (len(reference) > 2)
        along = (x - column) * np.cos(turn) + (y - row) * np.sin(turn)
        across = (y - row) * np.cos(turn) - (x - column) * np.sin(turn)
        if index % 2:
            flaws["crack"] -= smooth * np.clip(1 - np.abs(across), 0, 1) * (np.hypot(along, high) < 6)
        else:
            flaws["void"] -= smooth * np.clip(2.5 - np.sqrt(along**2 + across**2 + high**2), 0, 1)
    return flaws


def contrast(flaw: Float32, change: Float32) -> float:
    """The share of a flaw that the change of an image shows."""
    return float((change * flaw).sum() / (flaw * flaw).sum())


def false_spot(image: Float32, reference: Float32, inside: Array) -> float:
    """The deepest dip of 3 x 3 voxels that the reference lacks, in the most even matter, as a share of that."""
    smooth, matter = _matter(reference, inside, 3)
    ranges = maximum_filter(smooth, (1, 11, 11)) - minimum_filter(smooth, (1, 11, 11))
    even = matter & (ranges <= np.quantile(ranges[matter], _EVEN_SHARE))
    error = image - reference
    dips = uniform_filter(error, (1, 11, 11)) - uniform_filter(error, (1, 3, 3))
    return float((dips[even] / smooth[even]).max())
