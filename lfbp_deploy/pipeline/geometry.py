"""A scan's geometry, from its own files, a model, a geometry file and flags. `Origin` ranks them.

A model describes the scan after `--bin` and `--every`, and all other sources before. So those are ranked first,
then reduced, and only then ranked against the model.
"""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from lfbp_core import Angles, Geometry, LfbpError, Scan
from lfbp_core.formats.stated import lacks_view_count, stated_values, with_default_beam, with_image_sizes
from lfbp_core.geometry.building import build_geometry, rebuild, values_of, with_whole_length
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.keys import Value, Values, is_edit, kind_of, known_to, rank, tagged, untagged
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.specs import GEOMETRIES, Detector
from lfbp_core.geometry.vectors import axial_travel_of, height_of_row
from lfbp_core.loading import GeometrySource, inline_files, values_in
from lfbp_core.model.legacy import as_trained
from lfbp_core.model.manifest import Model, recorded_reading
from lfbp_core.support.arrays import Float64, Indices
from lfbp_core.support.messages import Finding
from lfbp_core.support.schema import validate
from lfbp_deploy.formats.readers.numbering import angles_in_names
from lfbp_deploy.options.forms import settings_as_keys
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.sampling import Sampling, center_of

_FROM_A_SCAN = (Origin.SCAN, Origin.HINT)
_OF_THE_AXIS = ("detector.center", "detector.roll", "detector.slant", "detector.lean")
_NOTICEABLE_SHIFT = 0.25  # pixels; less does not blur a slice


class Resolved(NamedTuple):
    geometry: Geometry
    overruled: dict[str, Any]  # what the scan states, where a file or a flag says otherwise


def parse_settings(settings: Sequence[str]) -> Values:
    return tagged(inline_files(settings_as_keys(settings), None), Origin.FLAG)


def values_of_file(options: ScanOptions, *, transpose: bool = False) -> Values:
    return {} if options.geometry is None else values_in(options.geometry, transpose=transpose)


def _remembered(model: Model, *, replaced: bool) -> Values:
    """A model's values, ranked for use with another scan.

    If the user has `replaced` the whole geometry, only the model's volume and its measured axis remain.
    """
    values = {}
    for key, value in values_of(model.geometry).items():
        is_measured = value.origin is Origin.MEASURED and key in _OF_THE_AXIS
        if not replaced or key.startswith("volume.") or is_measured:
            keeps_its_rank = is_measured or value.origin in (Origin.HINT, Origin.DEFAULT)
            values[key] = value if keeps_its_rank else Value(value.content, Origin.MODEL)
    return values


def _without_overruled(stated: Values, model: Model, remarks: list[str]) -> Values:
    """`stated`, without the header values that the user overrode when the model was trained."""
    overruled = model.manifest.reading.overruled if model.manifest.reading else {}
    repeated = {key for key, value in stated.items() if key in overruled and overruled[key] == value.content}
    remaining = {key: value for key, value in stated.items() if key not in repeated}
    if "kind" in repeated and known_to(model.geometry.description["kind"], remaining) != remaining:
        return stated  # the scanner has changed in a way that the model's kind cannot express
    if repeated:
        remarks.append(f"As in training, the model's values replace the scan's for {', '.join(sorted(repeated))}.")
    return remaining


def _with_model(
    values: Values, model: Model, sampling: Sampling, *, replaced: bool, shape_is_stated: bool, remarks: list[str]
) -> Values:
    remembered = _remembered(model, replaced=replaced)
    shape = values["detector.shape"]
    detector = validate(Detector, {"shape": shape.content}, "detector")
    cropped = np.subtract(model.geometry.detector_shape, (detector.rows, detector.columns))
    if sampling.crop != (recorded := recorded_reading(model).crop):
        before = replace(sampling, crop=recorded).kept
        moved = [(old.start - new.start) / sampling.bin for old, new in zip(before, sampling.kept, strict=True)]
        if center := remembered.get("detector.center"):
            stated = validate(
                Detector, {"shape": model.geometry.detector_shape, "center": center.content}, "detector"
            )
            remembered["detector.center"] = Value((center_of(stated) + moved).tolist(), center.origin)
    elif not replaced and not (cropped.any() and shape_is_stated):
        values = {key: value for key, value in values.items() if key != "detector.shape"}
    elif cropped.any() and (center := remembered.get("detector.center")):
        shifted = np.array(center.content) - cropped[-len(center.content) :] / 2
        remembered["detector.center"] = Value(shifted.tolist(), center.origin)
        remarks.append("The detector is smaller than the model's, and is taken to be cropped evenly on both sides.")
    ranked = rank(remembered, values)
    ours, theirs, center = (each.get("detector.center") for each in (remembered, values, ranked))
    if ours and theirs and center is theirs and theirs.origin is Origin.HINT and model.manifest.reading is None:
        old, new = _column(ours, sampling), _column(theirs, sampling)
        if abs(new - old) > _NOTICEABLE_SHIFT:
            text = (
                f"The header's hint moves the axis from the model's column {old:.2f} to {new:.2f}. If the model's "
                "was measured or chosen by eye, give --center again."
            )
            remarks.append(Finding("axis-moved-by-hint", text))
    return ranked


def _column(center: Value, sampling: Sampling) -> float:
    return sampling.stored_column(float(np.ravel(center.content)[-1]))


def _lacks_angles(values: Values) -> bool:
    offer = GEOMETRIES.offers().get(kind_of(values))
    field = offer.value.model_fields.get("angles") if offer else None
    return field is not None and field.is_required() and "angles" not in untagged(values)


def _compare_arcs(named: Sequence[float], stated: Float64, remarks: list[str]) -> None:
    arcs = float(np.ptp(named)), float(np.ptp(stated))
    if len(named) == len(stated) and abs(arcs[0] - arcs[1]) > arcs[0] / len(named) / 2:
        text = (
            f"The numbers in the file names span {arcs[0]:g}, but the stated angles span {arcs[1]:g} degrees. "
            "If those numbers are the angles, state none."
        )
        remarks.append(Finding("angles-unlike-names", text))


def _volume_behind_crop(uncropped: Geometry, sampling: Sampling) -> Values:
    """The volume of a cropped scan. In ordinary CT, the rows that are kept decide which slices it has."""
    rows = sampling.kept[0]
    travels = axial_travel_of(uncropped) or helix_of(uncropped)
    if len(rows) == sampling.turned[0] or not trace_orbit(uncropped).ordinary or travels:
        return {}
    height = height_of_row(uncropped, (rows[0] + rows[-1]) / 2)
    return {"volume.center": Value([height, 0.0, 0.0], Origin.DEFAULT)}


def resolve_geometry(
    scan: Scan,
    options: ScanOptions,
    sampling: Sampling,
    remarks: list[str],
    *,
    model: Model | None = None,
    recipe: Values | None = None,
) -> Resolved:
    """The geometry of the views after correction. `remarks` gains what was assumed."""
    own = stated_values(scan, transpose=sampling.transpose)
    if model and "kind" not in own and "angles" not in model.geometry.description:
        own = {}  # bare angles cannot change a model's vectors
    sources = [own, recipe or {}, values_of_file(options, transpose=sampling.transpose)]
    # A header ranks as stated by the scan, even if it was given with --geometry.
    stated = rank(
        *({key: value for key, value in each.items() if value.origin in _FROM_A_SCAN} for each in sources)
    )
    given = [{key: value for key, value in each.items() if value.origin not in _FROM_A_SCAN} for each in sources]
    whole = model is None or any("kind" in each for each in given)
    if model and not whole:
        stated = _without_overruled(stated, model, remarks)
    values = rank(stated, *given, parse_settings(options.set))
    overruled = {key: value.content for key, value in stated.items() if values.get(key) is not value}

    # Beside a model, `--set angles.start=3` changes the model's angles, unless it states them anew for --every.
    restated = not lacks_view_count(values) or "kind" in parse_settings(options.set)
    anew = whole or (sampling.every > 1 and restated)
    edits = {} if anew else {key: value for key, value in values.items() if is_edit(key)}
    values = {key: value for key, value in values.items() if key not in edits}
    shape_is_stated = "detector.shape" in values
    values = with_image_sizes(values, scan, transpose=sampling.transpose)
    if whole:
        values = with_default_beam(values, remarks)
        named = angles_in_names(tuple(scan.view_files))
        if named and _lacks_angles(values):
            remarks.append(
                f"The angles are the numbers in the file names, from {named[0]:g} to {named[-1]:g} degrees."
            )
            values["angles"] = Value({"values": named, "unit": "degrees"}, Origin.HINT)
        elif named and "angles" in values:
            _compare_arcs(named, validate(Angles, untagged(values)["angles"], "angles").degrees(), remarks)
        elif _lacks_angles(values):
            text = "No angles are given, so the views are taken to be one even turn, from 0 to 360 degrees."
            remarks.append(Finding("assumed-angles", text))
            values["angles"] = Value({"count": scan.shape[0]}, Origin.DEFAULT)
        if sampling.crop and not values.keys() & {"volume.shape", "volume.center"} and model is None:
            values |= _volume_behind_crop(build_geometry(values, "The geometry"), sampling)
        if sampling.every > 1 and "kind" in values and not values.keys() & {"angles", "vectors"}:
            raise LfbpError(f"--every needs a geometry with angles or vectors, which '{kind_of(values)}' has not.")
    values = sampling.reduce(values) | edits

    source = options.geometry if isinstance(options.geometry, str) else "The geometry"
    if model is None:
        return Resolved(build_geometry(values, source), overruled)
    values = _with_model(values, model, sampling, replaced=whole, shape_is_stated=shape_is_stated, remarks=remarks)
    geometry = as_trained(model.geometry, rebuild(model.geometry, values, source))
    if {geometry.origins.get(key) for key in ("volume.shape", "volume.center")} == {Origin.DEFAULT}:
        geometry = with_whole_length(geometry)  # the part may be longer than the one in training
    return Resolved(geometry, overruled)


def geometry_beside(model: Model, source: GeometrySource) -> Geometry:
    """The geometry `source`, completed from `model`.

    It describes views that are already binned and cropped for the model.
    """
    if isinstance(source, Geometry):
        return source
    shape = model.geometry.projection_shape
    options = ScanOptions(geometry=str(source) if isinstance(source, PathLike) else source)
    as_they_are = Sampling(shape, transpose=False, bin=1, every=1)
    return resolve_geometry(Scan(shape=shape, read_view=None), options, as_they_are, [], model=model).geometry


def transposed(geometry: Geometry) -> Geometry:
    """The geometry of the same detector with its rows and columns swapped. What placed the axis no longer holds."""
    values = {
        key: value
        for key, value in values_of(geometry).items()
        if key not in _OF_THE_AXIS and not (key.startswith("volume.") and value.origin is Origin.DEFAULT)
    }
    for key in values.keys() & {"detector.shape", "detector.pixel_size"}:
        values[key] = Value(values[key].content[::-1], values[key].origin)
    return build_geometry(values, "The geometry")


def has_a_source(scan: Scan, options: ScanOptions) -> bool:
    sources = (stated_values(scan, transpose=False), values_of_file(options), parse_settings(options.set))
    return "source_origin" in rank(*sources)


def given_values(options: ScanOptions, recipe: Values | None) -> Values:
    """What the user's recipe, geometry file and `--set` say."""
    return rank(recipe or {}, values_of_file(options), parse_settings(options.set))


def with_stated_transpose(options: ScanOptions, given: Values) -> ScanOptions:
    """The options, with a `given` `detector.transpose` standing in for `--transpose` if that flag is not set."""
    stated = given.get("detector.transpose")
    return replace(options, transpose=stated.content is True) if stated and options.transpose is None else options


def states_view_count(scan: Scan, options: ScanOptions) -> bool:
    """Whether the number of views is known other than by counting the images."""
    values = rank(stated_values(scan, transpose=False), values_of_file(options), parse_settings(options.set))
    return (
        bool(untagged(values).keys() & {"kind", "angles"})
        and not lacks_view_count(values)
        and not _lacks_angles(values)
    )


def lists_views(given: Values) -> bool:
    """Whether the user gives each view's own angle or vectors. A gap in the files' numbers is then allowed."""
    keys = untagged(given)
    angles = keys.get("angles")
    return "vectors" in keys or isinstance(angles, list) or (isinstance(angles, dict) and "values" in angles)


def only_views(geometry: Geometry, kept: Indices) -> Geometry:
    """`geometry.select_views`, with keys that still describe it."""
    keys = dict(geometry.description)
    if "angles" in keys:
        degrees = validate(Angles, keys["angles"], "angles").degrees()
        keys["angles"] = {"values": degrees[kept].tolist(), "unit": "degrees"}
    elif "vectors" in keys:
        keys["vectors"] = [keys["vectors"][view] for view in kept]
    else:
        keys = {}
    return replace(geometry.select_views(kept), description=keys)
