"""Refuses images that do not match their geometry, and suggests the flag that would explain the difference."""

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.array_shapes import check_scan_shape
from lfbp_core.model.manifest import Model
from lfbp_deploy.pipeline.sampling import Sampling


def check_views_match(shape: tuple[int, ...], geometry: Geometry, sampling: Sampling, model: Model | None) -> None:
    """`shape` is (views, rows, columns), after `sampling`.

    Images cannot show which views are missing, or where a detector was cropped. So the user has to state that.
    """
    expected, (stored_views, stored_rows, _) = geometry.projection_shape, sampling.stored_shape
    if not (model and expected == model.geometry.projection_shape):
        try:
            check_scan_shape(shape, expected)
        except LfbpError as error:
            advice = " If its frames are sinograms, add --sinograms." if stored_rows == expected[0] else ""
            raise LfbpError(f"{error}{advice}") from error
        return
    try:
        check_scan_shape(shape, expected, "the model")
    except LfbpError as error:
        rows, columns = sampling.unbinned
        advice = (
            f"If it is cropped evenly, add --set detector.shape=[{rows},{columns}]."
            if shape[1:] != expected[1:]
            else f"If none is lost, state its angles, as in --set angles.count={stored_views}."
        )
        raise LfbpError(f"{error} {advice}") from error
