"""From a pose for each view back to the keys of a circular scan, which can then be measured like any other's."""

from typing import Any

import numpy as np

from lfbp_core.geometry.building import build_geometry
from lfbp_core.geometry.keys import tagged
from lfbp_core.geometry.origins import Origin
from lfbp_core.support.arrays import Float64, dot, length, unit
from lfbp_core.support.errors import LfbpError

_MOST_ERROR = 0.1  # pixels, at the detector's corners and at the source
_EVEN = 1e-3  # degrees


def _angles_key(degrees: Float64) -> Any:
    count = len(degrees)
    start, arc = round(float(degrees[0]), 4), round(float(degrees[-1] - degrees[0]) * count / max(1, count - 1), 3)
    is_even = arc and np.abs(degrees - start - arc * np.arange(count) / count).max() < _EVEN
    return {"count": count, "start": start, "stop": start + arc} if is_even else degrees.round(5).tolist()


@np.errstate(all="ignore")  # for poses that are no circle
def as_cone(vectors: Float64, detector_shape: tuple[int, int]) -> dict[str, Any] | None:
    """The keys of `kind: cone` that give these vectors `(views, 12)`, if any do."""
    poses = vectors.reshape(-1, 4, 3)
    outward = unit(poses[:, 0] * (1, 1, 0))
    up = np.broadcast_to([0.0, 0.0, 1.0], outward.shape)
    # In the frame that turns with the source: along the columns, along the rows, and towards the source.
    source, middle, across, down = (poses @ np.stack([np.cross(outward, up), up, outward], axis=2)).mean(axis=0)
    normal = unit(np.cross(across, down))
    hit = np.array([0, 0, dot(middle, normal) / normal[2]])
    slant = np.arctan2(-normal[0], normal[2])
    level = np.array([np.cos(slant), 0, np.sin(slant)])
    roll = np.arctan2(dot(across, np.cross(normal, level)), dot(across, level))
    center = [
        dot(hit - middle, step) / dot(step, step) + (side - 1) / 2
        for step, side in zip((down, across), detector_shape, strict=True)
    ]
    turns = dict(
        zip(
            ("roll", "slant", "lean"),
            np.rad2deg([roll, slant, np.arcsin(-normal[1])]).round(5).tolist(),
            strict=True,
        )
    )
    keys = {
        "kind": "cone",
        "source_origin": round(float(source[2]), 5),
        "source_detector": round(float(source[2] - hit[2]), 5),
        "angles": _angles_key(np.unwrap(np.rad2deg(np.arctan2(outward[:, 0], outward[:, 1])), period=360)),
        "detector": {
            "shape": [*detector_shape],
            "pixel_size": length(np.array([down, across])).round(8).tolist(),
            "center": np.round(center, 3).tolist(),
            **turns,
        },
    }
    try:
        errors = build_geometry(tagged(keys, Origin.SCAN), "The poses", None).vectors - vectors
    except LfbpError:
        return None
    sizes = length(errors.reshape(-1, 4, 3)) @ (1, 1, detector_shape[1] / 2, detector_shape[0] / 2)
    return keys if sizes.max() < _MOST_ERROR * length(across) else None
