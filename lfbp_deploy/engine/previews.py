"""A scan that stays open while its options are adjusted, for the preview and for a sweep."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.model.manifest import Model
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import Finding, noting_findings, quietly
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.row_cache import RowCache
from lfbp_deploy.engine.runner import Runner
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.correction import ViewCorrection, are_the_same
from lfbp_deploy.pipeline.corrections.rings import Rings
from lfbp_deploy.pipeline.geometry import resolve_geometry
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.scan_files import stamp_of
from lfbp_deploy.pipeline.setting_up import fitted, resting_on_axis, with_coverage_checked, with_stated_center
from lfbp_deploy.pipeline.stacking import prepare_scan

_KEPT = 2  # openings of the scan and caches of its rows, so that two settings can be compared
_ALIGNMENT = ("detector.roll", "detector.center", "tilt")  # keys that change no pixel


def _unaligned(options: ScanOptions) -> ScanOptions:
    others = tuple(each for each in options.set if each.partition("=")[0].strip() not in _ALIGNMENT)
    return replace(options, center=None, set=others)


def _adjusted(scan: PreparedScan, options: ScanOptions) -> PreparedScan | None:
    """The open scan with another alignment or other rings. For other changes, it has to be opened anew."""
    asked = scan.asked
    if options == asked:
        return scan
    is_realigned = (options.center, options.set) != (asked.center, asked.set)
    if scan.parts[1:] or (is_realigned and "auto" in (options.center, asked.center)):
        return None
    if _unaligned(replace(options, rings=asked.rings)) != _unaligned(asked):
        return None
    part = scan.parts[0]
    part = replace(part, options=replace(part.options, center=options.center, set=options.set, rings=options.rings))
    if is_realigned:
        planned = resolve_geometry(part.stored, part.options, part.sampling, [], model=part.model).geometry
        part = replace(part, planned=planned)
        part = with_coverage_checked(with_stated_center(part))
    stale = resting_on_axis(part) if is_realigned else set()
    if options.rings != asked.rings:
        stale.add(Rings.name)
    part = fitted(part, only=stale) if stale else part
    return PreparedScan.of(part, options)


def _reads_alike(first: Acquisition, second: Acquisition) -> bool:
    on_views = ([each for each in part.corrections if isinstance(each, ViewCorrection)] for part in (first, second))
    is_one_opening = first.frames is second.frames and len(first.streamed) == len(second.streamed)
    return is_one_opening and are_the_same(*on_views)


class _Opening(NamedTuple):
    scan: PreparedScan
    model_fingerprint: str | None
    stamps: dict[Path, tuple[int, int] | None]
    findings: list[Finding]


class Previews:
    """It keeps the detector rows that it has read, so another alignment or method needs no second reading."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = paths
        self._openings: list[_Opening] = []  # the latest comes first
        self._caches: list[tuple[PreparedScan, RowCache]] = []

    def _open(self, options: ScanOptions, model: Model | None, memory: str | None) -> _Opening:
        with quietly(), noting_findings() as findings:
            scan = prepare_scan(self._paths, options, model=model, memory=memory)
        stamps = {path: stamp_of(path) for path in (*self._paths, *scan.inputs)}
        if not all(part.files.is_unchanged() for part in scan.parts):
            scan.close()
            raise LfbpError(f"{self._paths[0]} is still being written. Try again when it is complete.")
        return _Opening(scan, model.fingerprint if model else None, stamps, findings)

    def scan(self, options: ScanOptions, model: Model | None, memory: str | None = None) -> PreparedScan:
        """The scan as its files are now, and as these options read it."""
        options = options.as_given()
        for place, opening in enumerate(self._openings):
            is_current = all(stamp_of(path) == stamp for path, stamp in opening.stamps.items())
            has_model = opening.model_fingerprint == (model and model.fingerprint)
            scan = _adjusted(opening.scan, options) if is_current and has_model else None
            if scan:
                self._openings.insert(0, self._openings.pop(place))
                return replace(scan, remarks=[*opening.findings, *scan.remarks])
        while len(self._openings) >= _KEPT:
            self._openings.pop().scan.close()
        self._openings.insert(0, self._open(options, model, memory))
        return self.scan(options, model, memory)

    def _cache_for(self, scan: PreparedScan, budget: int) -> tuple[PreparedScan, RowCache]:
        """A cache of the same line integrals, and the scan that it reads them from."""
        alike = [each for each in self._caches if all(map(_reads_alike, each[0].parts, scan.parts))]
        found = alike[0] if alike else (scan, RowCache(scan.views, budget))
        self._caches = [found, *(each for each in self._caches if each is not found)][:_KEPT]
        return found

    def image(
        self,
        scan: PreparedScan,
        choice: MethodChoice,
        box: VolumeGrid,
        scratch: Path,
        memory: str | None = None,
        every: int = 1,
    ) -> tuple[Float32, list[str]]:
        """A box of the volume from every k-th view, and what was assumed for it."""
        budget = budget_bytes(memory) // 2  # the caches get the other half
        source, cache = self._cache_for(scan, budget // _KEPT)
        views = replace(scan.views, read=cache.read, noise=source.views.noise, read_ahead=None).every(every)
        runner = Runner(views, choice.method_in(views.geometry, box), budget, scratch)
        image = runner.image()
        source.report_repairs()
        return image, runner.remarks

    def close(self) -> None:
        self._caches.clear()
        while self._openings:
            self._openings.pop().scan.close()
