"""Edges of the detector that no beam reaches, behind a collimator or outside the sensor."""

from collections.abc import Sequence

import numpy as np

from lfbp_core.support.arrays import Array, Float64, spread_evenly

_UNLIT = (0.03, 0.1)  # of the brightest, for rows and for columns; the stage darkens the lowest rows too
_PENUMBRA = 8  # pixels, at most
_LIT = 0.95  # of the level beyond the penumbra
# (depth, plateau) of a sure and a possible penumbra; the second could be the wall of a thin tube.
_SOFT = ((0.5, 0.98), (0.85, 0.96))
_SOFT_SHARE, _NOISE = 8, 0.05  # a penumbra takes an eighth of the width at most
_PIXELS_A_LINE = 256  # show its level well enough
_JUMP = 4  # an object's own edge does not brighten so suddenly, and in every view at the same place


def _unlit_start(profile: Float64, share: float) -> int:
    dark = int(np.argmin(profile < share * profile.max()))
    if not 0 < dark <= len(profile) // 4:
        return 0
    beyond = profile[dark : dark + min(_PENUMBRA, len(profile) // 32 + 1) + 1]
    if beyond.max() < _JUMP * max(profile[:dark].max(), share * profile.max()):
        return 0
    return dark + int(np.argmax(beyond >= _LIT * beyond.max()))


def _soft_start(profile: Float64, depth: float, plateau: float) -> int:
    """The width of a penumbra at the start of a row: a steady rise from under `depth` of the brightest level to a
    `plateau` of air.
    """
    air = np.quantile(profile, 0.95)
    reached = int(np.argmax(profile >= plateau * air))
    rises = (np.diff(profile[: reached + 1]) > -_NOISE * air).all()
    return reached if profile[0] < depth * air and reached <= len(profile) // _SOFT_SHARE and rises else 0


def _profile(views: Sequence[Array], axis: int) -> Float64:
    lines = [np.moveaxis(view, axis, 0)[:, spread_evenly(view.shape[1 - axis], _PIXELS_A_LINE)] for view in views]
    profiles = [np.quantile(np.nan_to_num(each, posinf=0, neginf=0), 0.9, axis=1, method="lower") for each in lines]
    return np.asarray(np.quantile(profiles, 0.75, axis=0))


def soft_borders(views: Sequence[Array]) -> tuple[list[int], list[int]]:
    """The columns at the start and at the end that surely lie in a collimator's penumbra, and those that may."""
    profile = _profile(views, 1)
    sure, likely = ([_soft_start(side, *limits) for side in (profile, profile[::-1])] for limits in _SOFT)
    return sure, likely


def unlit_borders(views: Sequence[Array], axis: int) -> tuple[int, int]:
    """How many rows (`axis` 0) or columns (1) are unlit at the start and at the end, in all these intensities."""
    profile = _profile(views, axis)
    return _unlit_start(profile, _UNLIT[axis]), _unlit_start(profile[::-1], _UNLIT[axis])
