"""Band-pass filters that keep only the views' fine detail."""

import numpy as np

from lfbp_core.support.arrays import Float32, fast_length
from lfbp_core.support.threads import parallel_map

_MARGIN = 8  # pixels of mirrored view, so that the blur does not wrap round


def detail(views: Float32, finest: float, coarsest: float) -> Float32:
    """The difference of two Gaussian blurs of those widths, in pixels."""
    margins = [min(_MARGIN + int(coarsest), side - 1) for side in views.shape[1:]]
    shape = [
        fast_length(side + 2 * margin) if margin else side
        for side, margin in zip(views.shape[1:], margins, strict=True)
    ]
    squares = 2 * np.pi**2 * (np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2)
    response = (np.exp(-squares * finest**2) - np.exp(-squares * coarsest**2)).astype(np.float32)
    padding = [
        (margin, size - side - margin) for size, side, margin in zip(shape, views.shape[1:], margins, strict=True)
    ]
    inside = tuple(slice(margin, margin + side) for margin, side in zip(margins, views.shape[1:], strict=True))

    def one(view: Float32) -> Float32:
        spectrum = np.fft.rfft2(np.pad(view, padding, "reflect", reflect_type="odd"), norm="ortho") * response
        return np.asarray(np.fft.irfft2(spectrum, shape, norm="ortho")[inside], dtype=np.float32)

    return np.stack(parallel_map(one, views))


def fading(shape: tuple[int, ...], width: float) -> Float32:
    """(rows, columns): 1, falling to 0 over `width` pixels at each edge."""
    edges = (
        np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5 if side > 4 * width else np.full(side, width)
        for side in shape
    )
    return np.outer(*(np.sin(np.pi / 2 * np.minimum(edge / width, 1)) ** 2 for edge in edges)).astype(np.float32)
