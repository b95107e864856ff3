"""Scans whose files say that the object or the detector moved between views."""

from typing import Any

import numpy as np

from lfbp_core import load_geometry
from lfbp_core.geometry.vectors import is_in_pixels
from lfbp_core.support.arrays import Float64


def with_shifts(keys: dict[str, Any], columns: Float64, rows: Float64, *, source_too: bool) -> dict[str, Any]:
    """`keys` as `vectors`, in which each view's detector has moved by some pixels along its columns and its rows.

    source_too: it was the object that moved, the other way.
    """
    kept = {key: value for key, value in keys["detector"].items() if key in ("shape", "center", "mirror")}
    plain = {key: value for key, value in keys["detector"].items() if key not in ("center", "mirror")}
    geometry = load_geometry({**keys, "detector": plain})
    vectors = geometry.vectors.copy()
    moves = columns[:, None] * vectors[:, 6:9] + rows[:, None] * vectors[:, 9:12]
    if source_too and geometry.beam == "cone":
        moves /= geometry.magnification[:, None]
        vectors[:, :3] += moves
    vectors[:, 3:6] += moves
    if is_in_pixels(geometry):
        kept["unit"] = "pixel"
    return {"kind": "vectors", "beam": geometry.beam, "vectors": np.asarray(vectors).tolist(), "detector": kept}
