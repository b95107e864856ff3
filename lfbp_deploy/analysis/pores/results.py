"""What `results.json` and the CSV table hold. docs/reference/analysis.md describes the keys."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lfbp_deploy.analysis.pores.balls import Grid
from lfbp_deploy.analysis.pores.shapes import Flaws
from lfbp_deploy.analysis.pores.verdict import Measurement, against

LISTS = {
    "pore": "pores",
    "inclusion": "inclusions",
    "open": "open_flaws",
    "cavity": "cavities",
    "unconfirmed": "unconfirmed",
    "designed": "designed",
}
_SIZES = ("volume", "diameter", "largest_diameter", "sphericity", "distance_to_surface", "contrast")
# How far a void's area may be read too large and too small, as a share of its ball's.
_VOID_ERRORS, _SMEARED_VOID_ERRORS = (0.03, 0.06), (0.03, 0.08)


def _rounded(value: float) -> float | None:
    return float(f"{value:.5g}") if math.isfinite(value) else None


def _rows(flaws: Flaws, voxel_size: tuple[float, ...]) -> list[dict[str, Any]]:
    columns = {name: getattr(flaws, name) for name in _SIZES} | {"distance_to_neighbour": flaws.gaps(voxel_size)}
    values = zip(*(each.tolist() for each in columns.values()), strict=True)
    return [
        {"center": center, **dict(zip(columns, map(_rounded, row), strict=True))}
        for center, row in zip(flaws.center.round(2).tolist(), values, strict=True)
    ]


def of_pores(measured: Measurement) -> dict[str, Any]:
    found, sure = measured.found, measured.sureness
    porosity, *interval = measured.porosity(found.flaws, found.part_volume)
    study = sure and {
        "added_to": sure.added_to,
        "added": sure.added,
        "found": sure.found,
        "a90": sure.pod.a90,
        "a90_95": sure.pod.a90_95,
        "recovery": sure.recovery,
        "false_calls": sure.false_calls,
        "tried_voxels": sure.tried_voxels,
    }
    return {
        "porosity": porosity,
        "porosity_interval": interval if sure else None,
        "part_volume": found.part_volume,
        "cupping": measured.cupping,
        "detection": study,
        **{key: _rows(found.flaws.of_kind(kind), measured.voxels.voxel_size) for kind, key in LISTS.items()},
    }


def of_balls(grid: Grid, voxel: float, limit: float | None, *, is_smeared: bool) -> dict[str, Any]:
    """is_smeared: the volume may be from a direct method where data are missing, which understates voids."""
    below, above = _SMEARED_VOID_ERRORS if is_smeared else _VOID_ERRORS
    rows = []
    for ball in grid.balls:
        interval = [max(0, ball.void_area - below), max(ball.void_area, ball.off_plane) + above]
        rows.append(
            {
                "center": [round(each, 2) for each in ball.center],
                "diameter": _rounded(2 * ball.radius * voxel),
                "void_area": round(ball.void_area, 4),
                "void_area_interval": [round(each, 4) for each in interval],
                **({} if limit is None else {"verdict": against(limit, *interval)}),
            }
        )
    return {"porosity": None, "pores": [], "balls": rows}


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1] in tuple("\t\r") else text


def write_table(path: Path, results: Mapping[str, Any]) -> None:
    lists = {"ball": "balls"} if "balls" in results else LISTS
    names: Sequence[str] = (
        ("diameter", "void_area", "verdict") if "balls" in results else (*_SIZES, "distance_to_neighbour")
    )
    with path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["name", "kind", "number", "z", "y", "x", "unit", *names])
        for kind, key in lists.items():
            for number, row in enumerate(results[key], 1):
                start = [_as_text(results["name"]), kind, number, *row["center"], _as_text(results["unit"])]
                writer.writerow(start + [row.get(name) for name in names])
