"""A scan that stays open while its geometry and its method are adjusted."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.model.manifest import Model
from lfbp_core.support.messages import noting_warnings, quietly
from lfbp_deploy.engine.kept_rows import KeptRows
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.stacked import AnyScan
from lfbp_deploy.pipeline.stacking import prepare_scans
from lfbp_deploy.pipeline.stamps import stamp_of

_ALIGNMENT = ("detector.roll", "detector.center", "tilt")  # keys that change no pixel


def _without_alignment(options: ScanOptions) -> ScanOptions:
    others = tuple(each for each in options.settings if each.partition("=")[0].strip() not in _ALIGNMENT)
    return replace(options, center=None, settings=others, rings=0.0)


class HeldScan:
    """The scan with one choice of corrections, and the rows that have been read with them."""

    def __init__(self, paths: Sequence[Path], options: ScanOptions, model: Model | None, budget: int) -> None:
        self._stamps = {path: stamp_of(path) for path in (*paths, *options.paths())}
        self._model = model and model.fingerprint
        with quietly(), noting_warnings() as self.warnings:
            self._scan = prepare_scans(paths, options, model=model)
        self.rows = KeptRows(self._scan, budget)

    def with_options(self, options: ScanOptions, model: Model | None) -> AnyScan | None:
        """The scan for these options, unless they need it to be read anew."""
        scan, asked = self._scan, self._scan.asked
        is_unchanged = all(stamp_of(path) == stamp for path, stamp in self._stamps.items())
        is_current = is_unchanged and (model and model.fingerprint) == self._model
        if not is_current or _without_alignment(options) != _without_alignment(asked):
            return None
        if replace(options, rings=0.0) == replace(asked, rings=0.0):
            scan = copy.copy(scan)
        elif isinstance(scan, PreparedScan) and "auto" not in (options.center, options.beam_hardening):
            scan = scan.realigned(options)
        else:
            return None
        scan.options = replace(scan.options, rings=options.rings)
        return scan

    def close(self) -> None:
        self._scan.close()


def alignment_of(scan: AnyScan) -> tuple[float | None, float | None]:
    """The centre of rotation as `--center` counts it, and the roll. Stacked scans each have their own."""
    if not isinstance(scan, PreparedScan):
        return None, None
    detector = scan.planned.description.get("detector", {})
    column = np.ravel(center)[-1] if (center := detector.get("center")) else np.median(axis_columns(scan.geometry))
    return round(scan.sampling.stored_column(float(column)), 3), round(float(detector.get("roll", 0.0)), 4)


def check_index(index: int, count: int, what: str) -> int:
    if not 0 <= index < count:
        raise LfbpError(f"There is no {what} {index}: they run from 0 to {count - 1}.")
    return index
