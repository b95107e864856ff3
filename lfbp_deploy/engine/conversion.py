"""A volume in another format, a slice at a time."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.geometry.vectors import describe_volume
from lfbp_core.support.arrays import Array
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import Finding, noting_findings, tell
from lfbp_deploy.engine.choosing import box_of
from lfbp_deploy.formats.volumes.stored import StoredVolume, open_stored_volume
from lfbp_deploy.formats.writers.choosing import writer_for
from lfbp_deploy.formats.writers.destination import Destination
from lfbp_deploy.formats.writers.notice import NOTICE
from lfbp_deploy.options.budget import budget_bytes, check_budget
from lfbp_deploy.options.forms import box_ends
from lfbp_deploy.options.groups import OutputOptions, options_from

_SLICE_COPIES = 8


def _grid_of(stored: StoredVolume) -> tuple[VolumeGrid, str]:
    """In the volume's own unit, which its geometry need not have."""
    shape: Any = stored.shape
    if not (provenance := stored.provenance):
        sizes: Any = stored.voxel_size or (1, 1, 1)
        center: Any = stored.center or (0, 0, 0)
        return VolumeGrid(shape, sizes, center), "mm" if stored.voxel_size else "pixel"
    keys = provenance["geometry"]["volume"]
    center = np.multiply(keys["center"], provenance["voxel_size"]) / keys["voxel_size"]
    return VolumeGrid(shape, provenance["voxel_size"], center), provenance["unit"]


def _provenance_for(stored: StoredVolume, whole: VolumeGrid, box: str, path: Path) -> dict[str, Any]:
    """The source's, for that part of it. With its settings, the new volume can be made from the scan."""
    provenance = dict(stored.provenance or {"grey_values": True, "geometry": {"volume": describe_volume(whole)}})
    for key in ("unit", "voxel_size"):  # the writers state them
        provenance.pop(key, None)
    grid = VolumeGrid(**{**provenance["geometry"]["volume"], "shape": whole.shape})
    provenance["geometry"] = provenance["geometry"] | {"volume": describe_volume(box_of(grid, box))}
    if "settings" in provenance and box_of(whole, box).shape != whole.shape:
        settings = provenance["settings"]
        starts = [first for first, _ in box_ends(settings.get("box", ":"), whole.shape)]
        ends = zip(starts, box_ends(box, whole.shape), strict=True)
        provenance["settings"] = settings | {
            "box": ",".join(f"{at + first}:{at + stop}" for at, (first, stop) in ends)
        }
    step = {"from": str(path.resolve()), "dtype": stored.dtype.name, "box": box, "lfbp": version("lfbp")}
    step["date"] = datetime.now(UTC).isoformat(timespec="seconds")
    return provenance | {"conversions": [*provenance.get("conversions", ()), step]}


def convert_volume(path: Path, output: Path, box: str | None, keywords: Mapping[str, Any]) -> None:
    """Values of 8 or 16 bits stay as they are, with their window, unless the keywords ask for others."""
    stored = open_stored_volume(path)
    whole, unit = _grid_of(stored)
    box = box or ":"
    provenance = _provenance_for(stored, whole, box, path)
    (first, stop), rows, columns = box_ends(box, whole.shape)
    is_whole_numbers = stored.dtype.kind == "u" and stored.dtype.itemsize <= 2
    if stored.provenance and stored.dtype.name != provenance.get("dtype"):
        raise LfbpError(f"{path} has been saved again with other values, so its provenance no longer describes it.")
    low, high = provenance.get("window") or (0, 65535)
    dtype = writer_for(output).dtype or keywords.get("dtype") or ("uint16" if is_whole_numbers else "float32")
    window = keywords.get("window") or ((low, high) if is_whole_numbers and dtype == "uint16" else None)
    options = options_from({**keywords, "dtype": dtype, "window": window}, OutputOptions)
    check_budget(
        budget_bytes(options.memory),
        4 * _SLICE_COPIES * whole.shape[1] * whole.shape[2],
        "it cannot hold one slice",
    )

    def slices() -> Iterator[Array]:
        with progress("Converting", stop - first) as advance:
            for level in range(first, stop):
                try:
                    values = stored.read(level, slice(*rows))[:, slice(*columns)]
                except (OSError, ValueError, RuntimeError) as error:
                    raise LfbpError(f"Cannot read the volume {path}: {error}.") from error
                if not np.isfinite(values).all():
                    raise LfbpError(f"Slice {level} of {path} holds NaN or infinity.")
                # In double precision, so that the same window gives the same numbers back.
                yield low + (high - low) / 65535 * values.astype(np.float64) if is_whole_numbers else values
                advance(1)

    inputs = [path, *([path.with_suffix(".raw")] if path.suffix.lower() in (".vgi", ".mhd") else [])]
    texts = provenance.get("warnings", [])
    is_marked = path.with_name(path.name + NOTICE).exists()
    with noting_findings():
        tell([*map(Finding, provenance.get("warning_codes") or ["reader-doubt"] * len(texts), texts)])
        destination = Destination(output, options, box_of(whole, box), {}, inputs, unit=unit)
        destination.check_space(in_slabs=True)
        destination.write(slices(), provenance, lambda: texts if is_marked else ())
