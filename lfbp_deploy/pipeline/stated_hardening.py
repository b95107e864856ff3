"""The correction of beam hardening that a flag, a calibration or a model states."""

import json
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.loading import values_in
from lfbp_core.model.hardening import Hardening
from lfbp_core.model.manifest import MANIFEST, read_model
from lfbp_core.model.stored import Reading
from lfbp_core.support.schema import validate
from lfbp_core.support.yaml_files import parse_yaml
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.remarks import Remarks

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
        content = as_keys((read_model(path).manifest.reading or Reading()).beam_hardening) or None
    else:
        content = (value := values_in(path).get(HARDENING_KEY)) and value.content
    if content is None:
        raise LfbpError(f"{path} holds no beam hardening. Make one with `lfbp calibrate --beam-hardening auto`.")
    return _checked(content, str(path))


def stated_hardening(options: ScanOptions, calibrated: Any, recorded: Reading, remarks: Remarks) -> Stated:
    """The flag outranks what the geometry file has `calibrated`, and that outranks the model. `auto` gives 0."""
    if path := options.hardening_file:
        return _in_file(path)
    if (given := options.beam_hardening) is not None:
        if given.startswith("{"):
            return _checked(parse_yaml(given, "--beam-hardening"), "--beam-hardening")
        return 0.0 if given == "auto" else float(given)
    found = recorded.beam_hardening if calibrated is None else _checked(calibrated, HARDENING_KEY)
    if found:
        how = "a fitted curve" if isinstance(found, Hardening) else f"{found:g}"
        source = "in the model's own scan" if calibrated is None else "the geometry states"
        remarks.note(f"Beam hardening is corrected by {how}, as {source}.")
    return found
