"""All that the runtime keeps only for older models and runs. They are migrated in memory, never on disk."""

from dataclasses import fields
from functools import cached_property
from typing import Any

from lfbp_core.geometry.offset import widening
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.travel import AxialTravel, find_travel
from lfbp_core.geometry.vectors import Geometry, axial_travel_of
from lfbp_core.model.steps import CorrectionPass, EdgeStep, arrange_steps
from lfbp_core.support.schema import Number, Schema, validate


class NarrowFade(Geometry):
    """Models and runs of formats 1 to 3 learned on top of other weights. An offset detector's faded over only half
    of its overlap, and a helix that stops or turns back got none of its own.
    """

    fades_across_overlap = False

    @cached_property
    def _travel(self) -> AxialTravel | None:
        travel = find_travel(self.beam, self.vectors, self.detector_shape)
        return None if travel and travel.passes else travel


class UnweightedTravel(NarrowFade):
    """A helix or a stack that is taken for one orbit. Models and runs of formats 1 and 2 learned on top of that."""

    _travel = None


class UnweightedTilt(UnweightedTravel):
    """A tilted orbit whose offset detector gets no weights. Models and runs of format 1 learned on top of that."""

    weighs_tilted_offset = False


def _recast(geometry: Geometry, kind: type[Geometry]) -> Geometry:
    return kind(**{entry.name: getattr(geometry, entry.name) for entry in fields(geometry)})


def as_in_format_3(geometry: Geometry) -> Geometry:
    travel = axial_travel_of(geometry)
    return _recast(geometry, NarrowFade) if any(widening(geometry)) or (travel and travel.passes) else geometry


def as_in_format_2(geometry: Geometry) -> Geometry:
    return _recast(geometry, UnweightedTravel) if axial_travel_of(geometry) else as_in_format_3(geometry)


def as_in_format_1(geometry: Geometry) -> Geometry:
    if not any(widening(geometry)) or trace_orbit(geometry).in_plane:
        return geometry
    return _recast(geometry, UnweightedTilt)


def as_trained(trained: Geometry, actual: Geometry) -> Geometry:
    """`actual`, to be back-projected as the `trained` geometry was."""
    if isinstance(trained, UnweightedTravel):
        return as_in_format_2(actual)
    return as_in_format_3(actual) if isinstance(trained, NarrowFade) else actual


class _PassOfFormat1(Schema):
    graph: str
    momentum: Number
    edge_step: EdgeStep | None = None


class _StepsOfFormat1(Schema):
    passes: tuple[_PassOfFormat1, ...]
    nonnegative: bool


def _section(keys: Any, *names: str) -> dict[str, Any]:
    for name in names:
        keys = keys.get(name) if isinstance(keys, dict) else None
    return keys if isinstance(keys, dict) else {}


def _origins_of_format_1(content: dict[str, Any]) -> dict[str, Origin]:
    """Format 1 stored no origins, so they are inferred.

    No header states a roll, so a centre that comes with a roll was measured or given by the user.
    """
    detector = _section(content, "geometry", "detector")
    origins = {"detector.center": Origin.HINT} if "center" in detector and "roll" not in detector else {}
    if _section(content, "geometry").get("kind") == "parallel" and "pixel_size" not in detector:
        origins["detector.pixel_size"] = Origin.DEFAULT
    return origins


def migrate_scanner(content: dict[str, Any]) -> dict[str, Any]:
    """The keys that runs and models share. Format 1 recorded how a scan was read only for `--reference`."""
    if content["format_version"] > 1:
        return content
    options = _section(content, "recipe", "data", "reference", "options")
    reading = {key: options[key] for key in ("transpose", "bin", "every") if key in options}
    return {**content, "origins": _origins_of_format_1(content), "reading": reading or None}


def migrate_run(content: dict[str, Any]) -> dict[str, Any]:
    """A run holds its change from the classical filter, which in format 1 ignored a tilted detector's offset."""
    return migrate_scanner(content) | ({"weighs_tilted_offset": False} if content["format_version"] == 1 else {})


def migrate_manifest(content: dict[str, Any], source: str) -> dict[str, Any]:
    """Format 1 listed only the passes, each with the edge step before it."""
    if content["format_version"] > 1:
        return content
    replaced = {key: content[key] for key in _StepsOfFormat1.model_fields if key in content}
    old = validate(_StepsOfFormat1, replaced, source)
    passes = [CorrectionPass(graph=each.graph, momentum=each.momentum) for each in old.passes]
    steps = arrange_steps(passes, [each.edge_step for each in old.passes], nonnegative=old.nonnegative)
    kept = {key: value for key, value in migrate_scanner(content).items() if key not in replaced}
    return {**kept, "steps": [step.model_dump() for step in steps]}
