"""What a model observer makes of flaws: a matched filter that knows each flaw's shape and place.

Its template is the flaw less its mean, so it compares a flaw with the voxels around it. This is the
non-prewhitening observer (ICRU Report 54). The background is its response at many places of the untouched image,
which holds the noise, the artefacts and the material's own texture.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lfbp_core.support.arrays import Array, Float32, Float64
from lfbp_deploy.analysis.qualification.flaws import Flaw, Kind, Sites

THRESHOLD = 3.0  # standard deviations of the background: the usual signal-to-noise ratio for a call
_PLACES = 400  # for each flaw; the flaws of one kind and size pool theirs
_SPECTRUM = 32


class Readings(NamedTuple):
    """One value for each flaw."""

    contrast: Float64  # the share of the flaw that the image shows
    detectability: Float64  # d': the response to the flaw, over the background's standard deviation
    hits: Array  # whether the response at the flaw, with its noise, passes the threshold
    false_calls: Float64  # the share of untouched places at which it passes too


def _template(flaw: Flaw) -> Float32:
    template = flaw.change - flaw.change.mean()
    return np.asarray(template / np.linalg.norm(template))


def read_flaws(flaws: Sequence[Flaw], flawed: Sequence[Float32], untouched: Float32, sites: Sites) -> Readings:
    """flawed: each flaw's region, from the image that has it. Every image is tried at the same places."""
    rng = np.random.default_rng(0)
    groups: dict[tuple[Kind, float], list[int]] = {}
    for at, flaw in enumerate(flaws):
        groups.setdefault((flaw.kind, flaw.size), []).append(at)
    contrast, detectability, calls, false_calls = np.zeros((4, len(flaws)))
    for members in groups.values():
        responses = []
        for at in members:
            template = _template(flaws[at])
            corners = np.vstack([flaws[at].corner, sites.corners(template.shape, _PLACES, rng)])
            patches = sliding_window_view(untouched, template.shape)[tuple(corners.T)]
            responses.append(patches.reshape(len(patches), -1) @ template.ravel())
        background = np.concatenate(responses)
        middle = background.mean()
        deviation = max(float(background.std()), 1e-30)
        for at in members:
            flaw = flaws[at]
            template = _template(flaws[at])
            change = flawed[at] - untouched[flaw.region]
            contrast[at] = np.vdot(change, flaw.change) / np.vdot(flaw.change, flaw.change)
            detectability[at] = np.vdot(change, template) / deviation
            calls[at] = (np.vdot(flawed[at], template) - middle) / deviation
        false_calls[members] = np.mean(background - middle > THRESHOLD * deviation)
    return Readings(contrast, detectability, calls > THRESHOLD, false_calls)


def transfer_function(flaws: Sequence[Flaw], changes: Sequence[Float32]) -> tuple[Float64, Float64]:
    """The modulation transfer function within a slice: frequencies in cycles a voxel, and the gain at each.

    It is the cross-spectrum of some large voids and their images, over the voids' own spectrum. A nonlinear method
    has no single MTF, so this is its task transfer function for edges of full contrast (Richard and others, 2012).
    """
    given, shown = (
        np.fft.fft2(np.stack([_padded(each.sum(axis=0)) for each in patches]))
        for patches in ([flaw.change for flaw in flaws], changes)
    )
    steps = np.fft.fftfreq(_SPECTRUM, 1 / _SPECTRUM)
    rings = np.rint(np.hypot(steps[:, None], steps)).astype(int).ravel()
    cross, power = (np.bincount(rings, (each * given.conj()).real.sum(axis=0).ravel()) for each in (shown, given))
    return np.arange(_SPECTRUM // 2 + 1) / _SPECTRUM, (cross / power)[: _SPECTRUM // 2 + 1]


def _padded(plane: Float32) -> Float32:
    return np.pad(plane, [(0, max(0, _SPECTRUM - side)) for side in plane.shape])[:_SPECTRUM, :_SPECTRUM]


def frequency_at(frequencies: Float64, gains: Float64, gain: float) -> float | None:
    """Where the MTF first falls below `gain`, or None if it does not up to the Nyquist frequency."""
    if not (below := np.flatnonzero(gains < gain)).size:
        return None
    pair = [below[0], max(0, below[0] - 1)]
    return float(np.interp(gain, gains[pair], frequencies[pair]))
