"""How well a scan calibrates itself."""

from pathlib import Path
from typing import Any

import numpy as np

from common import Table, from_tests, run_studies
from lfbp_core import Geometry, LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import Finding
from lfbp_deploy import OpenScan, Reconstructor, calibrate, open_scan
from lfbp_deploy.calibration.shifts import shifted
from lfbp_train.data.shapes import line_integrals, upright
from objects import with_noise
from truncation import PLATE
from wide_objects import Maker, board, real_slab, trace_plate

SNR_DB, SEED = 30, 11
SEEDS = range(600, 900)  # none of these guided the design
CONE = {
    "kind": "cone",
    "source_origin": 400,
    "source_detector": 800,
    "angles": {"count": 120},
    "detector": {"shape": [80, 112], "pixel_size": 2},
}


def _plate(make: Maker, geometry: Geometry) -> Float32:
    solid, voids = make((32, 768, 768), SEED)
    return with_noise(trace_plate(np.where(voids, np.float32(0), solid), 0.5, geometry), SNR_DB, SEED)


def _part(geometry: Geometry, size: float) -> Float32:
    rng, shapes = (
        np.random.default_rng(SEED),
        [upright("box", (0, 0, 0), (0.7 * size, 0.6 * size, 0.7 * size), 1 / size)],
    )
    for _ in range(30):
        place, radii = rng.uniform(-0.5, 0.5, 3) * size, rng.uniform(0.03, 0.1, 3) * size
        shapes.append(upright("ellipsoid", place, radii, rng.choice([-1, 2]) / size))
    return line_integrals(shapes, geometry)


def _calibrated(views: Float32, keys: dict[str, Any], output: Path, **options: Any) -> dict[str, Any]:
    np.save(output / "views.npy", views)
    return calibrate(
        output / "views.npy", output / "found.yaml", geometry=keys, input="attenuation", overwrite=True, **options
    )


def plates(output: Path) -> Table:
    """Errors, from a start that is off by 3 degrees of tilt, 10 pixels and 1.5 degrees of roll."""
    table = []
    for name, make in (("board", board), ("shell", real_slab("shell"))):
        for tilt, sign in ((30, 1), (45, -1), (60, 1)):
            true = {"detector.center": 63.5 + 10.3 * sign, "detector.roll": -1.5 * sign, "tilt": tilt}
            found = _calibrated(
                _plate(make, load_geometry(merge(PLATE, true))), {**PLATE, "tilt": tilt + 3 * sign}, output
            )
            errors = {
                key: "unknown" if found[key] is None else f"{found[key][0] - true[key]:.2f} +- {found[key][1]:.2f}"
                for key in true
            }
            table.append({"object": name, "degrees": tilt, **errors})
    return table


def shifts(output: Path) -> Table:
    """The RMS that is left of 2 pixels in each direction, apart from a shift of the whole object."""
    half = {"kind": "parallel", "angles": {"count": 120, "stop": 180}, "detector": {"shape": [80, 112]}}
    table = []
    for name, keys in (("cone", CONE), ("parallel, half a turn", half), ("board", PLATE)):
        steady = load_geometry(keys)
        true = shifted(steady, np.random.default_rng(SEED).normal(0, 2, (steady.views, 2)))
        _calibrated(
            _plate(board, true) if name == "board" else with_noise(_part(true, 40), SNR_DB, SEED),
            keys,
            output,
            shifts=True,
        )
        errors = (load_geometry(output / "found.yaml").matrices - true.matrices)[:, :2, 3].ravel()
        whole = (true.matrices[:, :2, :3] - true.matrices[:, :2, 3:] * true.matrices[:, 2:, :3]).reshape(-1, 3)
        left = (errors - whole @ np.linalg.lstsq(whole, errors)[0]).reshape(-1, 2)
        table.append(
            {
                "scan": name,
                **dict(zip(("columns", "rows"), np.sqrt(np.mean(left**2, axis=0)).tolist(), strict=True)),
            }
        )
    return table


def _warnings_of(scan: OpenScan) -> str:
    return " ".join(remark.code for remark in scan.assumptions if isinstance(remark, Finding))


def right_scans(output: Path) -> Table:
    """300 random scans with their true geometry. Each one that a run changes, doubts or refuses is listed."""
    random_scan = from_tests("random_scans", "random_scan")
    table = []
    for seed in SEEDS:
        scan = random_scan(seed)
        np.save(output / "views.npy", scan.views)
        stated = load_geometry(scan.keys)
        try:
            with open_scan(output / "views.npy", geometry=scan.keys, input="attenuation") as opened:
                used, said = opened.geometry, _warnings_of(opened)
                has_false_rings = "rings 0.0 " in f"{scan.what} " and "--keep-rings" in str(opened.assumptions)
        except LfbpError as error:
            table.append({"scan": f"{seed}: {scan.what}", "change": np.inf, "said": str(error)[:80]})
            continue
        change = 0.0
        if not np.array_equal(used.vectors, stated.vectors):
            after, before = (
                Reconstructor.classical(each.with_volume(stated.volume)).reconstruct(scan.views)
                for each in (used, stated)
            )
            change = float(np.linalg.norm(after - before) / np.linalg.norm(before))
        if change or said or has_false_rings:
            said = "rings removed " * has_false_rings + said
            table.append({"scan": f"{seed}: {scan.what}", "change": change, "said": said[:80]})
    return table


def wrong_scans(output: Path) -> Table:
    """300 random scans, each with one fault in its geometry. Each one that does not come out right is listed.

    An error of 1 is that of an axis that is half a pixel off. A clear scan has more than 24 views, and a part
    that is not faint, round or symmetric.
    """
    misstated_scan, errors_of = (from_tests("random_scans", name) for name in ("misstated_scan", "errors_of"))
    table = []
    harmless = 0
    clear = 0
    for seed in SEEDS:
        scan, stored, keys, fault = misstated_scan(seed)
        np.save(output / "views.npy", stored)
        try:
            with open_scan(output / "views.npy", geometry=keys, input="attenuation") as opened:
                before, after = errors_of(scan, load_geometry(keys), opened.geometry)
                said = _warnings_of(opened)
        except LfbpError as error:
            before, after, said = np.nan, np.inf, f"Refused: {error}"
        harmless += before < 1
        is_clear = len(scan.views) > 24 and not any(
            word in scan.what for word in ("peak 0.1", "round", "symmetric")
        )
        clear += is_clear
        if after >= 1:
            table.append(
                {
                    "scan": f"{seed}: {fault}; {scan.what}",
                    "before": before,
                    "after": after,
                    "said": said[:80],
                    "clear": is_clear,
                }
            )
    return [
        *table,
        {"scan": f"{harmless} were right even as stated; {clear} are clear", "before": 0, "after": 0, "said": ""},
    ]


if __name__ == "__main__":
    run_studies(__doc__, [plates, shifts, right_scans, wrong_scans])
