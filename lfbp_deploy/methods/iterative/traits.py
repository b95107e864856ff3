"""What a denoiser needs to know of a scan: how large its errors are, and whether it is like the training scans."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.selecting import views_per_voxel
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.truncation.silhouette import shadow_of
from lfbp_deploy.methods.iterative.noise import NoiseSample, gaussian_taps
from lfbp_deploy.methods.iterative.scales import measure_scales

_UNLIKE = 2.5  # times the range that training saw
_WORDS = {
    "relative_noise": "its noise, relative to its contrast,",
    "contrast": "its contrast",
    "noise_grain": "the grain of its noise",
}


class Traits(NamedTuple):
    """The first two are in the units of the image."""

    noise: float  # in proportion to the noise of filtered back-projection
    contrast: float  # the RMS of the object's detail
    noise_grain: float  # the pixels over which the noise is correlated

    @property
    def relative_noise(self) -> float:
        return self.noise / self.contrast if self.contrast else 0.0


def measure_traits(sample: NoiseSample, geometry: Geometry) -> Traits:
    """`geometry` has the whole volume, so that a box of it is treated alike."""
    noise = sample.noise
    lines = sample.views[:, 0]
    shadow = shadow_of(lines)
    variance = float(noise.variance(lines[shadow] if shadow.any() else lines).mean())
    return Traits(
        math.sqrt(variance / views_per_voxel(geometry)) / float(np.median(pitch_at_origin(geometry)[:, 1])),
        measure_scales(*sample, geometry).contrast,
        math.prod(float(gaussian_taps(blur).sum()) for blur in noise.blur),
    )


def differences(traits: Traits, trained_on: Mapping[str, tuple[float, float]]) -> list[str]:
    """A phrase for each trait that lies far outside its range in training."""
    found = []
    for name, words in _WORDS.items():
        value = getattr(traits, name)
        least, most = trained_on.get(name, (0.0, 0.0))
        if most and not least / _UNLIKE <= value <= most * _UNLIKE:
            found.append(f"{words} is {value / (most if value > most else least):.2g} times theirs")
    return found
