"""Where a volume's numbers cannot be trusted, and what to do instead."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.support.arrays import Array
from lfbp_core.support.messages import Finding, is_accepted
from lfbp_deploy.analysis.pores.survey import Survey

_MOST_NOISE = 0.2  # of the contrast, after the first smoothing; more would break up the part's outline
_MOST_CUPPING, _MOST_WITH_A_CURE = 0.3, 0.08
_SURROUNDINGS, _ENDS = 0.12, (0.2, 0.8)  # of the volume's width, and quantiles
_LIGHTER, _MOST_LIGHTER = (0.15, 0.6), 0.05  # of the material's contrast, and of its volume


def check_warnings(provenance: Mapping[str, Any], accepted: Sequence[str]) -> list[str]:
    """Refuse a doubtful volume. Returns its warnings, if all of them are accepted."""
    texts = provenance.get("warnings") or []
    codes = provenance.get("warning_codes") or ["reader-doubt"] * len(texts)
    for finding in map(Finding, codes, texts):
        if not is_accepted(finding, accepted):
            raise LfbpError(
                f"The volume is doubtful: {finding} Cure that and reconstruct it again. If it does no harm here, "
                f"add --accept {finding.code}."
            )
    return list(texts)


def misses_data(geometry: Geometry | None) -> bool:
    """Whether no view saw some directions, so that a pore's grey deficit is not its volume."""
    return geometry is not None and (not (orbit := trace_orbit(geometry)).ordinary or orbit.misses_wedge)


def check_noise(survey: Survey) -> None:
    if survey.usual_noise > _MOST_NOISE:
        raise LfbpError(
            "The material is too noisy or too uneven to find pores in. If it is noise, reconstruct with --bin 2, "
            "or scan for longer."
        )


def cupping_of(survey: Survey, is_part: Array) -> float:
    """By what share the material is brighter where little surrounds it than where most does."""
    from scipy.ndimage import gaussian_filter

    some = (slice(None, None, max(1, max(is_part.shape) // 48)),) * 3
    part, counted = is_part[some], survey.is_material[some]
    cover = gaussian_filter(part.astype(np.float32), _SURROUNDINGS * max(part.shape), mode="nearest")[counted]
    if not cover.size or np.ptp(cover) < 0.05:
        return 0.0
    greys = survey.grey[some][counted] - survey.air
    least, most = np.quantile(cover, _ENDS)
    return max(0.0, float(np.median(greys[cover <= least]) / np.median(greys[cover >= most]) - 1))


def check_cupping(cupping: float, provenance: Mapping[str, Any]) -> None:
    """Beam hardening lowers a pore's contrast, and added pores cannot show that."""
    has_cure = (
        "corrections" in provenance
        and "beam-hardening" not in provenance["corrections"]
        and not provenance.get("metal")
    )
    if cupping > (_MOST_WITH_A_CURE if has_cure else _MOST_CUPPING):
        cure = (
            "Reconstruct it with --beam-hardening auto."
            if has_cure
            else "Correct its beam hardening, or filter the beam."
        )
        raise LfbpError(
            f"The part's rim is {cupping:.0%} brighter than its core, so pores would read too small. {cure} "
            "If the rim is another material, reconstruct a --box without it."
        )


def has_lighter_material(survey: Survey) -> bool:
    """Whether much of the volume is evenly lighter than the material that is searched."""
    from scipy.ndimage import maximum_filter, minimum_filter

    shares = (survey.smooth - survey.air) / (survey.usual - survey.air)
    width = 1 + 2 * max(1, 3 // survey.stride)
    lighter = (
        survey.is_seen
        & (minimum_filter(shares, width) > _LIGHTER[0])
        & (maximum_filter(shares, width) < _LIGHTER[1])
    )
    return bool(lighter.sum() > _MOST_LIGHTER * np.sum(survey.is_seen & (shares > _LIGHTER[1])))
