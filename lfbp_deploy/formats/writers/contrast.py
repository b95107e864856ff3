"""A grey window for looking at an image, in which plastic shows beside metal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, binned, ceil_div, dilated, otsu_threshold
from lfbp_deploy.methods.iterative.smoothing import smoothed

_SIDE, _LEAST_SIDE = 256, 8
_DENSE = 1 / 3  # of the highest grey; what lies above it shows in any window
_CLEAR = 4  # pixels from the metal, past which its blur has ended
_TWO_CLASSES = 0.72  # Otsu's share of the variance between air and material; noise alone gives 0.64
_MOST_WHITE = 1 / 3  # the area that may turn white, over that of the light material
_QUANTILES = (0.005, 0.998)
_BELOW, _ABOVE = -0.5, 2.0  # times the light material's grey, which so becomes about mid-grey


class Contrast(NamedTuple):
    """`low` to `light` shows a light material beside a much denser one. With one material, `light` is `high`."""

    low: float
    light: float
    high: float


def _light_grey(image: Array, dense: float) -> float | None:
    """That of a material well below the grey `dense`. The haze and the streaks around metal are none."""
    if min(image.shape) < _LEAST_SIDE:
        return None
    small = smoothed(binned(image, *(ceil_div(side, _SIDE) for side in image.shape))[None].astype(np.float32), 2)
    y, x = np.ogrid[-1 : 1 : 1j * small.shape[1], -1 : 1 : 1j * small.shape[2]]
    seen = np.hypot(y, x)[None] < 1
    rest = small[seen & ~dilated(small > dense, _CLEAR)].astype(np.float64)
    if rest.size < _LEAST_SIDE**2:
        return None
    rest = rest.clip(*np.quantile(rest, (0.01, 0.99)))
    if np.ptp(rest) <= 1e-6 * np.abs(rest).max():  # one grey, which has no threshold
        return float(rest.mean())
    is_light = rest > otsu_threshold(rest)
    share = is_light.mean()
    light = rest[is_light].mean()
    air = rest[~is_light].mean()
    stands_out = share * (1 - share) * (light - air) ** 2 > _TWO_CLASSES * rest.var()
    fills_the_view = np.median(rest) > 2 * rest.std()
    burns_out = (image > _ABOVE * light).mean() > _MOST_WHITE * is_light.sum() / small.size
    return float(light) if (stands_out or fills_the_view) and not burns_out else None


def contrast_of(images: Sequence[Array]) -> Contrast:
    """One for all these images (rows, columns)."""
    samples = [
        image[:: ceil_div(image.shape[0], _SIDE), :: ceil_div(image.shape[1], _SIDE)].ravel() for image in images
    ]
    low, high = map(float, np.quantile(np.concatenate(samples), _QUANTILES))
    high = max(high, low + max(1e-30, 1e-6 * abs(low)))
    lights = [grey for grey in (_light_grey(image, _DENSE * high) for image in images) if grey and grey > 0]
    if not lights or not low < _ABOVE * (light := float(np.median(lights))) < high:
        return Contrast(low, high, high)
    return Contrast(max(low, _BELOW * light), _ABOVE * light, high)
