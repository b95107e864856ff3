"""How images are compared with the truth."""

from typing import Any

import numpy as np
from skimage.metrics import structural_similarity

from lfbp_core.support.arrays import Float32

SSIM_SETTINGS = (
    "scikit-image's structural_similarity, with a uniform window of 7 x 7, K1 = 0.01, K2 = 0.03 and the range "
    "of the true volume, averaged over the z slices. Images are not clipped."
)
Planes = list[Float32]


def mse(image: Float32, truth: Float32) -> float:
    return float(np.mean(np.square(image - truth), dtype=np.float64))


def ssim(image: Float32, truth: Float32) -> float:
    window = min(7, (min(truth.shape[1:]) - 1) | 1)
    settings = {"win_size": window, "data_range": float(np.ptp(truth)) or 1.0}
    return float(np.mean([structural_similarity(*pair, **settings) for pair in zip(truth, image, strict=True)]))


def middle_planes(volume: Float32, truth: Float32) -> Planes:
    """A cut across z, y and x, or only the slice in 2D. The z cut is the middle one unless that shows little."""
    depth, height, width = volume.shape
    detail = truth.std(axis=(1, 2))
    level = depth // 2 if detail[depth // 2] > 0.7 * detail.max() else int(detail.argmax())
    planes = [volume[level], volume[:, height // 2], volume[:, :, width // 2]]
    return [plane.copy() for plane in planes[: 3 if depth > 1 else 1]]


def score_table(methods: dict[str, dict[str, Any]]) -> str:
    lines = [f"{'Method':<24}{'MSE':>11}{'SSIM':>8}{'Seconds':>10}"]
    for row in methods.values():
        lines.append(
            f"{row['label']:<24}{row['mse']['mean']:>11.4g}{row['ssim']['mean']:>8.3f}{row['seconds']:>10.3f}"
        )
    return "\n".join(lines)
