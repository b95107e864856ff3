"""`NAME.provenance.json`, for a format with no room for provenance, or for a warning that came after the header."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.support.files import sampled_fingerprint
from lfbp_core.support.messages import log
from lfbp_core.support.text import read_json
from lfbp_deploy.formats.readers.own_outputs import PROVENANCE

SIDECAR = f".{PROVENANCE}"
_SEAL = "volume_fingerprint"  # so that the file cannot pass for that of another volume of the same name


def sidecar_of(volume: Path) -> Path:
    return volume.with_name(volume.name + SIDECAR)


def _seal(volume: Path) -> str:
    voxels = volume.with_suffix(".raw") if volume.suffix.lower() in (".vgi", ".mhd") else volume
    return sampled_fingerprint([voxels] if voxels.is_file() else [])


def is_provenance(content: Any) -> bool:
    return isinstance(content, dict) and {"lfbp", "voxel_size"} <= content.keys()


def write_sidecar(volume: Path, provenance: Mapping[str, Any]) -> None:
    sidecar_of(volume).write_text(json.dumps({**provenance, _SEAL: _seal(volume)}, indent=1), encoding="ascii")


def check_sidecar_is_free(volume: Path) -> None:
    if (path := sidecar_of(volume)).exists():
        try:
            is_ours = is_provenance(read_json(path))
        except LfbpError:
            is_ours = False
        if not is_ours:
            raise LfbpError(f"The output {volume} needs the name {path.name}, which is taken. Choose another name.")


def read_sidecar(volume: Path) -> dict[str, Any] | None:
    if not (path := sidecar_of(volume.resolve())).is_file():
        return None
    if not is_provenance(content := read_json(path)):
        raise LfbpError(f"{path} is not the provenance of a volume.")
    if content.pop(_SEAL, None) != _seal(volume):
        log.warning("%s has changed since %s was written, so that file is ignored.", volume, path.name)
        return None
    return dict(content)
