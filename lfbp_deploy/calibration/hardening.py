"""Fits a correction of beam hardening and scatter to the scan itself. `lfbp_core.model.hardening` has its form."""

from collections.abc import Callable

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.offset import widening
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.model.hardening import Hardening, blurred, transmission_of
from lfbp_core.support.arrays import Float32
from lfbp_core.truncation.silhouette import AIR
from lfbp_deploy.calibration.slices import TrialSlices, curve_terms, curve_through, has_exact_slices, rounded

SCATTER_WIDTH, _GLARE_WIDTHS = 0.3, (0.05, 0.2)  # of the blurs, as shares of the view's width
DEEPEST = 20.0  # no detector measures a larger line integral
_SIDES, _ENOUGH_INTERIOR = (256, 128, 64), 0.2  # voxels across the part; a porous one is even only on a coarse grid
_LEAST_UNEVENNESS = 0.003  # of the grey value
_MOST_LEFT, _MOST_LEFT_IF_THIN = 0.7, 0.4  # of the unevenness; a fit that leaves more has not found its cause
_UNEVEN, _MOST_LEFT_IF_POROUS = 0.015, 0.2  # a dense skin passes for hardening if more may be left
_FLAT_BORDER = 0.02  # of the part's line integrals; air rises less than this towards the middle
_STATE_IT = "Give its strength instead, as in --beam-hardening 0.05, or a calibration from another scan."


def _air_beside(lines: Float32, margins: tuple[int, int]) -> float:
    """The line integral of air, from the ends of some lines (views, columns). A wrong air level shifts it."""
    count = max(1, lines.shape[1] // 100)
    peak = float(np.quantile(lines, 0.99))
    sides = [side for side, margin in zip((lines, lines[:, ::-1]), margins, strict=True) if not margin]
    lowest = min(0.0, *(float(side[:, :count].mean()) for side in sides))
    for side in sides:
        level = side[:, :count].mean()
        rise = side[:, count : 3 * count].mean() - side[:, :count].mean()
        is_flat = max(rise, side[:, :count].mean(axis=1).std() / 3) < _FLAT_BORDER * (peak - level)
        if level - lowest > AIR * (peak - lowest) and not is_flat:
            raise LfbpError(f"The part is wider than the view, which looks just like beam hardening. {_STATE_IT}")
    return float(np.median([side[:, :count] for side in sides]))


def find_hardening(read: Callable[[int], Float32], geometry: Geometry) -> tuple[Hardening | None, str]:
    """The correction, or None if the scan shows no need of one. Also a sentence on what was found."""
    if not trace_orbit(geometry).in_plane:
        raise LfbpError(
            "Laminography cannot show its own beam hardening, which looks there like a change of thickness. Scan a "
            "piece of the alloy in ordinary CT at the same voltage, save its curve with `lfbp calibrate "
            "--beam-hardening auto -o alloy.yaml`, and give --beam-hardening alloy.yaml here."
        )
    if not has_exact_slices(geometry):
        raise LfbpError(
            f"Beam hardening can be measured only on half a turn or more of ordinary CT, on one circle. {_STATE_IT}"
        )
    slices = TrialSlices(read, geometry)
    air = _air_beside(slices.lines, widening(geometry))

    def with_blurs(view: int) -> list[Float32]:
        lines = read(view) - np.float32(air)
        passed = transmission_of(lines)
        return [lines, *(blurred(passed, ((width, 1),)) for width in (SCATTER_WIDTH, *_GLARE_WIDTHS))]

    lines, for_scatter, *for_glare = slices.sample(with_blurs)
    if not 0 < (top := float(np.quantile(lines, 0.999))) < DEEPEST:
        raise LfbpError(f"The scan shows no part with line integrals that X-rays could give. {_STATE_IT}")
    passed, curves = transmission_of(lines), curve_terms(lines)
    strays = [1 - for_scatter, *(blur - passed for blur in for_glare)]
    terms = [*curves, *(stray / np.maximum(passed, np.float32(np.exp(-top))) for stray in strays)]
    mixes = []
    for side in _SIDES:
        mix = slices.fit(terms, side, _LEAST_UNEVENNESS)
        mixes.append(mix)
        if mix.interior >= _ENOUGH_INTERIOR:
            break
    else:  # thin walls show their hardening only in the air around them
        mix = mixes[0]
    most_left = _MOST_LEFT if mix.interior >= _ENOUGH_INTERIOR else _MOST_LEFT_IF_THIN
    if mix.after > _UNEVEN:  # strong hardening fills pores so far that their edges do not show
        porous = slices.fit(terms, _SIDES[0], _LEAST_UNEVENNESS, is_porous=True)
        mix = porous if porous.after < _MOST_LEFT_IF_POROUS * porous.before else mix
    if mix.after >= most_left * mix.before and mix.before > _UNEVEN:
        return None, (
            f"The grey values are uneven by {mix.before:.0%}, but no beam hardening or scatter that can be fitted "
            f"explains that, so the scan is left as it is. {_STATE_IT}"
        )
    if mix.after >= most_left * mix.before or mix.before**2 - mix.after**2 < _LEAST_UNEVENNESS**2:
        return None, "The scan shows no beam hardening or scatter that could be corrected, so it is left as it is."
    scatter, *glare = map(rounded, mix.weights[len(curves) :])
    found = Hardening(
        air=rounded(air),
        curve=curve_through(mix.weights[: len(curves)], top),
        scatter=((SCATTER_WIDTH, scatter),) if scatter else (),
        glare=tuple(each for each in zip(_GLARE_WIDTHS, glare, strict=True) if each[1]),
    )
    return found, (
        "Beam hardening and scatter are corrected. In the slices that were fitted, the unevenness of the grey "
        f"values falls from {mix.before:.1%} to {mix.after:.1%}."
    )
