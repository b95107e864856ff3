"""How a part has slipped and turned between two stacked scans, from the conjugate rays that they share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.support.arrays import Float64
from lfbp_deploy.calibration.conjugates import ConjugateRays, plane_of
from lfbp_deploy.calibration.fitting import Fit
from lfbp_deploy.calibration.measuring import DOUBTFUL
from lfbp_deploy.calibration.pairs import Probe
from lfbp_deploy.calibration.parameters import Parameter, Point
from lfbp_deploy.calibration.poses import Pose
from lfbp_deploy.calibration.scales import Sample

_OFF = 0.05  # of the width: a large slip
_TURNS = range(-172, 180, 8)  # degrees, from which the fit may start


def find_pose(first: Sample, second: Sample, stated: Pose) -> Pose:
    """Of the second scan in the first one's coordinates. Its height stays, as does all that they do not show."""
    geometry = first.stated
    own_scales = first.scales()
    other_scales = replace(second, views=second.views + geometry.views).scales()
    plane = plane_of(geometry)

    def vectors(point: Point) -> Float64:
        return np.concatenate([geometry.vectors, stated._replace(**point).vectors_of(second.stated)])

    def probe(number: int, under: Sequence[Float64]) -> Probe | None:
        return ConjugateRays.of(own_scales[number], other_scales[number], plane, False, under)

    columns = geometry.detector_shape[1]
    pixel = float(np.median(pitch_at_origin(geometry)[:, 1]))
    slip = Parameter((0.0,), pixel, _OFF * columns)
    parameters = {"x": slip, "y": slip, "turn": Parameter((0.0,), float(np.rad2deg(4 / columns)), _OFF * columns)}
    pixels = [scale.binning[1] for scale, _ in zip(own_scales, other_scales, strict=False)]
    fit = Fit(parameters, vectors, pixels, probe)
    names = list(parameters)
    best = fit.refined({"x": 0.0, "y": 0.0, "turn": stated.turn}, names)
    if fit.unexplained(best.point).moving.most > DOUBTFUL:
        starts = [{"x": 0.0, "y": 0.0, "turn": float(turn)} for turn in _TURNS]
        best = fit.challenged(best, [max(starts, key=lambda start: fit.lead(start, best.point, slice(1)))], names)
    return stated._replace(**fit.simplified(best, names, {}).point)
