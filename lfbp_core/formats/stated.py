"""The geometry that a scan's own files state."""

from lfbp_core.formats.reader import Scan
from lfbp_core.geometry.keys import Value, Values, kind_of, tagged, untagged, with_edits_applied
from lfbp_core.geometry.origins import Origin
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.yaml_files import lower_keys

UNMEASURED = "No pixel size is given, so lengths are in detector pixels."


def view_shape(scan: Scan, *, transpose: bool) -> tuple[int, int]:
    """The (rows, columns) of a scan, after any `--transpose`."""
    _, rows, columns = scan.shape
    return (columns, rows) if transpose else (rows, columns)


def stated_values(scan: Scan, *, transpose: bool) -> Values:
    values = {}
    for key, value in tagged(scan.geometry, Origin.SCAN).items():
        swapped = transpose and key.startswith("detector.") and isinstance(value.content, list)
        origin = Origin.HINT if key in scan.hints else Origin.SCAN
        values[key] = Value(value.content[::-1] if swapped else value.content, origin)
    return values


def lacks_view_count(values: Values) -> bool:
    """Whether the angles are a range with no count, so that the number of images has to supply it."""
    angles = untagged(values).get("angles")
    return isinstance(angles, dict) and not lower_keys(angles).keys() & {"count", "values"}


def with_image_sizes(values: Values, scan: Scan, *, transpose: bool) -> Values:
    """`values` with what the images themselves show: how many there are, and how large."""
    shape = Value(list(view_shape(scan, transpose=transpose)), Origin.SCAN)
    values = {"detector.shape": shape} | with_edits_applied(values)
    if lacks_view_count(values):
        angles = values["angles"]
        values["angles"] = Value({**angles.content, "count": scan.shape[0]}, angles.origin)
    return values


def with_default_beam(values: Values, notes: list[str]) -> Values:
    if not values.keys() & {"kind", "source_origin", "source_detector", "vectors"}:
        if "angles" not in values:
            raise LfbpError(
                "The scan does not state its geometry. Give --geometry FILE or --model MODEL, or set the keys, "
                "as in --set kind=parallel --set angles.stop=180."
            )
        notes.append("No source distance is given, so the beam is taken to be parallel.")
        values = {"kind": Value("parallel", Origin.DEFAULT), **values}
    if kind_of(values) == "laminography" and not values.keys() & {"source_origin", "source_detector"}:
        raise LfbpError("Laminography needs source_origin and source_detector. With no source, use kind: parallel.")
    if kind_of(values) == "parallel" and "detector.pixel_size" not in values:
        notes.append(UNMEASURED)
    return values
