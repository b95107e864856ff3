"""A model folder and its `manifest.yaml`."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from lfbp_core.geometry.vectors import Geometry
from lfbp_core.model.denoiser import DenoiseStep
from lfbp_core.model.legacy import as_in_format_1, migrate_manifest
from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.model.steps import FILTER_GRAPH, CorrectionPass, FirstBackprojection, StoredStep, graphs_of
from lfbp_core.model.stored import (
    RUN_FILE,
    VECTORS,
    Reading,
    StoredScanner,
    read_versioned,
    restore_geometry,
    store_scanner,
)
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.files import sha256
from lfbp_core.support.limits import MAX_SIDE
from lfbp_core.support.outputs import Layout
from lfbp_core.support.schema import validate
from lfbp_core.support.yaml_files import dump_yaml, parse_yaml

MANIFEST = "manifest.yaml"
SUMMARY = "summary.npz"
MODEL_LAYOUT = Layout(
    MANIFEST,
    r"(filter|denoiser|pass_\d+)\.(onnx|data)|summary\.npz|vectors\.npy",
    ("format_version", "seal", "margins"),
)
_Margin = Annotated[int, Field(ge=0, le=MAX_SIDE)]
# By format version: the keys that shape the image.
_SEALED = {
    1: ("geometry", "beam", "margins", "passes", "nonnegative"),
    2: ("geometry", "beam", "origins", "reading", "margins", "steps"),
    3: ("geometry", "beam", "origins", "reading", "margins", "steps"),
    4: ("geometry", "beam", "origins", "reading", "margins", "steps"),
}


def _starts_from_the_scan(steps: tuple[StoredStep, ...]) -> tuple[StoredStep, ...]:
    if [index for index, step in enumerate(steps) if isinstance(step, FirstBackprojection)] != [0]:
        raise ValueError("the first step, and no other, must be 'fbp'")
    if any(isinstance(step, DenoiseStep) for step in steps[:-1]):
        raise ValueError("only the last step can be 'denoise'")
    return steps


class Manifest(StoredScanner):
    margins: tuple[_Margin, _Margin]
    steps: Annotated[tuple[StoredStep, ...], AfterValidator(_starts_from_the_scan)]
    files: dict[str, str]
    seal: str
    recipe: dict[str, Any]
    versions: dict[str, str]
    validation: dict[str, Any]


@dataclass(frozen=True)
class Model:
    folder: Path
    manifest: Manifest
    geometry: Geometry

    @property
    def fingerprint(self) -> str:
        """Identifies the model's content, whatever its folder is called."""
        return hashlib.sha256(repr(sorted(self.manifest.files.items())).encode()).hexdigest()[:16]

    @property
    def passes(self) -> int:
        steps = self.manifest.steps
        return sum(
            step.passes if isinstance(step, PrimalDual) else isinstance(step, CorrectionPass) for step in steps
        )

    @property
    def denoiser(self) -> DenoiseStep | None:
        return last if isinstance(last := self.manifest.steps[-1], DenoiseStep) else None

    @property
    def has_one_filter(self) -> bool:
        """Whether all views share what was learned."""
        return bool(self.manifest.recipe.get("filter", {}).get("sharing") == "shared")

    @property
    def files(self) -> list[Path]:
        return [self.folder / name for name in (MANIFEST, *self.manifest.files)]

    @property
    def size(self) -> int:
        return sum((self.folder / name).stat().st_size for name in self.manifest.files)


def _check_file(folder: Path, name: str, expected: str) -> None:
    path = folder / name
    if not re.fullmatch(r"\w[\w.-]*", name) or path.resolve().parent != folder.resolve():
        raise LfbpError(f"The model {folder} is refused: its manifest points outside its folder, to '{name}'.")
    if not path.is_file():
        raise LfbpError(f"The model {folder} is damaged: {name} is missing. Copy or export it again.")
    if sha256(path) != expected.lower():
        raise LfbpError(f"The model {folder} is damaged: {name} fails its checksum. Copy or export it again.")


def _seal(keys: dict[str, Any]) -> str:
    """A checksum of the keys that shape the image. An edit there would disagree with the graphs and vectors."""
    shaping = [keys[name] for name in _SEALED[keys["format_version"]]]
    shaping += [keys[name] for name in ("weighs_travel", "fades_across_overlap") if name in keys]
    return hashlib.sha256(json.dumps(shaping, sort_keys=True, default=str).encode()).hexdigest()


def read_model(path: Path) -> Model:
    """The model in a folder, once every file has passed its checksum."""
    folder = path.parent if path.name.lower() in (MANIFEST, FILTER_GRAPH) else path
    if (folder / RUN_FILE).is_file() and not (folder / MANIFEST).exists():
        raise LfbpError(f"{folder} is a training run. Make a model from it with `lfbp export`.")
    source = folder / MANIFEST
    content = read_versioned(source, "model")
    manifest = validate(Manifest, migrate_manifest(content, str(source)), str(source))
    for name, checksum in manifest.files.items():
        _check_file(folder, name, checksum)
    networks = [step.graph for step in manifest.steps if isinstance(step, DenoiseStep)]
    for name in (VECTORS, *graphs_of(manifest.steps), *networks):
        if name not in manifest.files:
            raise LfbpError(f"The model {folder} is damaged: its manifest has no checksum for '{name}'.")
    if manifest.seal.lower() != _seal(content):
        raise LfbpError(
            f"{source} has been edited or damaged, so it may not match its graph. Restore it, and change the "
            "geometry with --set or --geometry instead."
        )
    geometry = restore_geometry(manifest, source)
    return Model(folder, manifest, geometry if any(manifest.margins) else as_in_format_1(geometry))


def write_manifest(folder: Path, geometry: Geometry, reading: Reading | None, **keys: Any) -> None:
    """Describe the graphs and side files that are already in `folder`."""
    content = {**store_scanner(geometry, reading, folder), **keys}
    content["files"] = {path.name: sha256(path) for path in sorted(folder.iterdir())}
    content["seal"] = _seal(parse_yaml(dump_yaml(content), MANIFEST))
    (folder / MANIFEST).write_text(dump_yaml(content), encoding="utf-8")


def recorded_reading(model: Model | None) -> Reading:
    """How the model's own scan was read. With no model, or no record in it, the defaults."""
    return (model and model.manifest.reading) or Reading()
