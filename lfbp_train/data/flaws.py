"""Random flaws for a denoiser to train on. A sound part alone would teach it that material is even.

They are boxes and wavy sheets. `lfbp qualify` tests with spheres and flat discs, which training thus never sees.
"""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

from lfbp_core.support.arrays import Float32
from lfbp_train.data.phantoms import log_uniform

_VOXELS_EACH = {3: 5000, 2: 1600}  # by the number of dimensions
_REACH = 12  # voxels; no flaw is larger
_VOID_SHARE, _UPRIGHT_SHARE = 0.75, 0.3
_BLURS = (0.2, 0.55)  # voxels, as a detector and back-projection blur


def _flaw(points: Float32, rng: Generator) -> Float32:
    """One flaw's change of attenuation, as a share of the material's, at (..., 3) points in its own frame."""
    contrast = log_uniform(rng, 0.1, 1)
    style = rng.random()
    if style < 0.5:  # a speck, which has to be strong to be seen at all
        halves = rng.uniform(0.4, 1.3, 3)
        contrast = contrast**0.5
    elif style < 0.7:
        halves = rng.uniform(1, 4) * rng.uniform(0.6, 1.4, 3)
    else:
        halves = np.array([rng.uniform(2, 10), rng.uniform(0.3, 0.7), rng.uniform(2, 10)])
        points[..., 1] += rng.uniform(0, 1.2) * np.sin(points[..., 2] / rng.uniform(2, 6))
    filled = np.clip(halves.astype(np.float32) + 0.5 - np.abs(points), 0, 1).prod(axis=-1)
    return np.asarray(filled * (-contrast if rng.random() < _VOID_SHARE else contrast))


def random_flaws(shape: tuple[int, ...], rng: Generator, *, in_3d: bool, density: float = 1.0) -> Float32:
    """A volume (z, y, x) of changes from -1 to 1, as shares of the material's attenuation."""
    flaws = np.zeros(shape, dtype=np.float32)
    for _ in range(rng.poisson(density * flaws.size / _VOXELS_EACH[2 + in_3d])):
        middle = rng.uniform(0, np.subtract(shape, 1))
        reach = (_REACH * in_3d, _REACH, _REACH)
        region = tuple(
            slice(max(0, round(at) - far), min(side, round(at) + far + 1))
            for at, far, side in zip(middle, reach, shape, strict=True)
        )
        is_upright = not in_3d or rng.random() < _UPRIGHT_SHARE
        turn = (
            Rotation.from_euler("x", rng.uniform(0, 2 * np.pi))
            if is_upright
            else Rotation.from_quat(rng.normal(size=4))
        )
        points = (np.moveaxis(np.mgrid[region], 0, -1) - middle) @ turn.as_matrix()
        flaws[region] += _flaw(points.astype(np.float32), rng)
    blur = rng.uniform(*_BLURS)
    return np.asarray(gaussian_filter(np.clip(flaws, -1, 1), (blur * in_3d, blur, blur)))
