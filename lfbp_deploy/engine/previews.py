"""A scan that stays open while its options are adjusted, for the preview and for a sweep."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.model.manifest import Model
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import Finding, noting_findings, quietly
from lfbp_deploy.calibration.parameters import CENTER, ROLL
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.row_cache import RowCache
from lfbp_deploy.engine.runner import Runner
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.changes import with_changes
from lfbp_deploy.pipeline.correction import ViewCorrection, are_the_same
from lfbp_deploy.pipeline.corrections.rings import Rings
from lfbp_deploy.pipeline.geometry import resolve_geometry
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.scan_files import stamp_of
from lfbp_deploy.pipeline.setting_up import fitted, resting_on_axis, with_coverage_checked, with_stated_center
from lfbp_deploy.pipeline.stacking import prepare_scan, scans_at

_KEPT = 2  # openings of the scan and caches of its rows, so that two settings can be compared
_ALIGNMENT = (ROLL, CENTER, "tilt")  # keys that change no pixel


def _keys_set(options: ScanOptions) -> list[str]:
    return [each.partition("=")[0].strip() for each in options.set]


def _unaligned(options: ScanOptions, keys: Sequence[str] = _ALIGNMENT) -> ScanOptions:
    others = tuple(each for each, key in zip(options.set, _keys_set(options), strict=True) if key not in keys)
    return replace(options, center=None, set=others)


def _with_measured(planned: Geometry, part: Acquisition) -> Geometry:
    """With what the check of the geometry has measured, but for the keys that the options set."""
    changes = [
        each._replace(measured=part.sampling.binned_column(each.measured)) if each.parameter == CENTER else each
        for each in part.changes
        if each.parameter not in _keys_set(part.options)
    ]
    return with_changes(planned, changes) if changes else planned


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
        part = replace(part, planned=_with_measured(planned, part))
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
    refusal: str | None = None  # why a run would not accept the geometry, which is then taken as it is stated


class Previews:
    """It keeps the detector rows that it has read, so another alignment or method needs no second reading.

    checks: the geometry is checked and corrected as in a run, and not taken as it is stated.
    """

    def __init__(self, paths: Sequence[Path], *, checks: bool = False) -> None:
        self._paths = paths
        self._checks = checks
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

    def _open_as_a_run(self, options: ScanOptions, model: Model | None, memory: str | None) -> _Opening:
        """A centre and a roll are laid over it afterwards, since the preview is there to try wrong ones too."""
        is_adjustable = options.center != "auto" and len(scans_at(self._paths, options)) == 1
        try:
            return self._open(_unaligned(options, (CENTER, ROLL)) if is_adjustable else options, model, memory)
        except LfbpError as error:
            return self._open(options.as_given(), model, memory)._replace(refusal=str(error))

    @property
    def refusal(self) -> str | None:
        """For the latest scan."""
        return self._openings[0].refusal

    def scan(self, options: ScanOptions, model: Model | None, memory: str | None = None) -> PreparedScan:
        """The scan as its files are now, and as these options read it."""
        options = options if self._checks else options.as_given()
        for place, opening in enumerate(self._openings):
            is_current = all(stamp_of(path) == stamp for path, stamp in opening.stamps.items())
            has_model = opening.model_fingerprint == (model and model.fingerprint)
            wanted = options.as_given() if opening.refusal else options
            scan = _adjusted(opening.scan, wanted) if is_current and has_model else None
            if scan:
                self._openings.insert(0, self._openings.pop(place))
                return replace(scan, remarks=[*opening.findings, *scan.remarks])
        while len(self._openings) >= _KEPT:
            self._openings.pop().scan.close()
        self._openings.insert(0, (self._open_as_a_run if self._checks else self._open)(options, model, memory))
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
