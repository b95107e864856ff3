"""Beam hardening and scatter, by a correction that is stated or is fitted to the scan."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.loading import values_in
from lfbp_core.model.hardening import Hardening
from lfbp_core.model.manifest import MANIFEST, read_model, recorded_reading
from lfbp_core.model.stored import Reading
from lfbp_core.support.schema import validate
from lfbp_core.support.yaml_files import parse_yaml
from lfbp_deploy.pipeline.correction import EVERY_ROW, Needs, ViewCorrection
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

HARDENING_KEY = "detector.beam_hardening"
Stated = float | Hardening  # a number is the strength A in y + A y^2


def as_keys(hardening: Stated) -> Any:
    return (
        hardening.model_dump(mode="json", exclude_defaults=True) if isinstance(hardening, Hardening) else hardening
    )


def as_option(hardening: Stated) -> str:
    """The value of `--beam-hardening` that gives it."""
    return json.dumps(as_keys(hardening))


def _checked(content: Any, source: str) -> Stated:
    if isinstance(content, dict):
        return validate(Hardening, content, source)
    return validate(Reading, {"beam_hardening": content}, source).beam_hardening


def _in_file(path: Path) -> Stated:
    if not path.exists():
        raise LfbpError(
            f"--beam-hardening is 'auto', a strength such as 0.05, a calibration or a model, not '{path}'."
        )
    if (path / MANIFEST).is_file():
        content = as_keys(recorded_reading(read_model(path)).beam_hardening) or None
    else:
        value = values_in(path).get(HARDENING_KEY)
        content = (value) and value.content
    if content is None:
        raise LfbpError(f"{path} holds no beam hardening. Make one with `lfbp calibrate --beam-hardening auto`.")
    return _checked(content, str(path))


def _stated(scan: Evidence) -> Stated:
    """The flag outranks the geometry file, and that outranks the model."""
    given = scan.options.beam_hardening
    if scan.options.hardening_file:
        return _in_file(scan.options.hardening_file)
    if given is not None and given.startswith("{"):
        return _checked(parse_yaml(given, "--beam-hardening"), "--beam-hardening")
    if given is not None:
        return float(given)
    if scan.stated_hardening is None:
        found = scan.recorded.beam_hardening
        source = "in the model's own scan"
    else:
        found = _checked(scan.stated_hardening, HARDENING_KEY)
        source = "the geometry states"
    if found:
        how = "a fitted curve" if isinstance(found, Hardening) else f"{found:g}"
        scan.remarks.append(f"Beam hardening is corrected by {how}, as {source}.")
    return found


@dataclass(frozen=True)
class BeamHardening(ViewCorrection):
    name = "beam-hardening"
    stated: Stated

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        if scan.options.beam_hardening != "auto":
            stated = _stated(scan)
            return cls(stated) if stated else None
        from lfbp_deploy.calibration.hardening import find_hardening

        found, sentence = find_hardening(scan.read, scan.geometry)
        scan.remarks.append(sentence)
        return cls(found) if found else None

    @property
    def needs(self) -> Needs:
        blurs = isinstance(self.stated, Hardening) and (self.stated.scatter or self.stated.glare)
        return Needs(halo=EVERY_ROW if blurs else 0)

    def correct(self, view: View, upstream: Upstream) -> None:
        if isinstance(self.stated, Hardening):
            view.values = self.stated.corrected(view.values)
        else:
            view.values += np.float32(self.stated) * view.values * np.abs(view.values)
