"""The ramp, its windows, and how views are padded for it. Frequencies are in cycles per pixel."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from lfbp_core.support.arrays import Float64, Indices
from lfbp_core.support.errors import LfbpError, suggest

Padding = Literal["edge", "zero", "none"]

# Each takes the frequency as a share of the cut-off.
WINDOWS: dict[str, Callable[[Float64], Float64]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda share: np.sinc(share / 2),
    "cosine": lambda share: np.cos(np.pi * share / 2),
    "hamming": lambda share: 0.54 + 0.46 * np.cos(np.pi * share),
    "hann": lambda share: 0.5 + 0.5 * np.cos(np.pi * share),
}


def padded_sources(count: int, padded: int) -> Indices:
    """For each place in an edge-padded line, the pixel that it copies. The line starts at pixel 0."""
    places = np.arange(padded)
    return np.where(places < (count + padded) // 2, np.minimum(places, count - 1), 0)


def ramp(padded: int) -> Float64:
    """The Ram-Lak filter at `rfftfreq(padded)`: h(0) = 1/4, h(n) = -1 / (pi n)^2 for odd n, and 0 for even n.

    It is built in real space, as by Kak and Slaney, since sampling |f| would shift grey values.
    """
    distance = np.minimum(np.arange(padded), padded - np.arange(padded))
    kernel = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    return np.fft.rfft(kernel).real


def window(name: str, frequencies: Float64, cutoff: float = 1.0) -> Float64:
    """A window's gain. `cutoff` is a share of the Nyquist frequency."""
    if name not in WINDOWS:
        raise LfbpError(f"There is no filter '{name}'. {suggest(name, WINDOWS)}")
    if not 0 < cutoff < np.inf:
        raise LfbpError(f"The cut-off is a share of the Nyquist frequency, so it cannot be {cutoff}.")
    share = np.abs(frequencies) / (0.5 * cutoff)
    return np.where(share <= 1 + 1e-9, WINDOWS[name](share), 0.0)


def oblique_ramp(padded: tuple[int, int], directions: Float64, name: str, cutoff: float) -> Float64:
    """Ramps along `directions` (n, 2), on the `rfft2` grid: `(n, padded rows, padded columns // 2 + 1)`."""
    down, across = (directions[:, axis, None, None] for axis in (0, 1))
    along = np.abs(down * np.fft.fftfreq(padded[0])[:, None] + across * np.fft.rfftfreq(padded[1]))
    shares = np.minimum(along / np.hypot(down, across), 0.5)
    return symmetrise(np.maximum(along, ramp(max(padded))[0]) * window(name, shares, cutoff), padded[1])


def symmetrise(response: Float64, padded_columns: int) -> Float64:
    """Make H(-f) = H(f) hold in the columns of an `rfft2` grid that store both signs. In place."""
    for column in {0, -1} if padded_columns % 2 == 0 else {0}:
        line = response[..., column]
        response[..., column] = (line + np.roll(line[..., ::-1], 1, axis=-1)) / 2
    return response
