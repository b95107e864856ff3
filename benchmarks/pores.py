"""`lfbp analyze` on parts whose pores are known, beside two thresholds. No seed from 200 on guided the design."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage
from skimage.filters import threshold_otsu

from common import Table, from_tests, run_studies, scan_folder
from lfbp_core import get_backend, load_geometry
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy import Reconstructor, analyze, open_scan, open_volume, reconstruct
from lfbp_train.data.shapes import upright, voxelise
from scale import timed_command

porous_part, scanned, cone_for, matched, ball_grid, BOARD = (
    from_tests("porous", name) for name in ("porous_part", "scanned", "cone_for", "matched", "ball_grid", "BOARD")
)
_SIDE, _SEEDS = 112, range(200, 212)
_METHODS = {"Ram-Lak": {}, "Hann": {"filter": "hann"}, "--denoise": {"denoise": True}}


def _analysis_of(
    views: Float32, keys: dict[str, Any], method: dict[str, Any], **options: Any
) -> tuple[dict, Float32]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "scan.npy", views)
        reading = {"geometry": keys, "input": "attenuation", "trust_geometry": True, "preview": False}
        volume = open_volume(path := reconstruct(folder / "scan.npy", folder / "v.tif", **reading, **method))
        return analyze(
            path, folder / "out", accept=volume.provenance.get("warning_codes"), **options
        ), volume.read()


def _thresholded(image: Float32, share: float | None, width: float) -> tuple[float, Array]:
    """The porosity and the pores' middles, after a Gaussian of that width. With no share, it is Otsu's."""
    smooth = ndimage.gaussian_filter(image.squeeze(), width)
    otsu = threshold_otsu(ndimage.gaussian_filter(smooth, 0.7) if share else smooth)
    material = smooth > (share * np.median(smooth[ndimage.binary_erosion(smooth > otsu)]) if share else otsu)
    labels, _ = ndimage.label(material)
    sizes = np.bincount(labels[material])
    part = ndimage.binary_fill_holes(np.isin(labels, np.flatnonzero(sizes > sizes.max() / 10)))
    pores, count = ndimage.label(part & ~material)
    return float((pores > 0).sum() / part.sum()), np.array(
        ndimage.center_of_mass(pores > 0, pores, range(1, count + 1))
    )


def _tuned_threshold(image: Float32, share: float | None, part: Any) -> tuple[float, Array]:
    """With the least smoothing that leaves no more than one false pore for ten true ones."""
    for width in (0, 0.4, 0.5, 0.6, 0.7, 1):
        found = _thresholded(image, share, width)
        if len(found[1]) < 3000 and len(matched(part, found[1], image.shape)[1]) <= len(part.diameters) / 10:
            break
    return found


def _of_parts(photons: int, hardening: float) -> Table:
    keys, rows = cone_for(_SIDE), {}
    for seed in _SEEDS:
        part = porous_part(seed, _SIDE, 150)
        views = scanned(part.shapes, keys, seed, photons, hardening)
        for label, method in _METHODS.items():
            results, image = _analysis_of(views, keys, {**method, "beam_hardening": "auto" if hardening else None})
            found = {label: (results["porosity"], [each["center"] for each in results["pores"]])}
            solid = ndimage.binary_erosion(voxelise(part.shapes, load_geometry(keys).volume) > 0.99, iterations=3)
            if not method:
                found["50% threshold"] = _tuned_threshold(image, 0.5, part)
                found["Otsu"] = _tuned_threshold(image, None, part)
            for name, (porosity, centers) in found.items():
                hits, false = matched(part, centers, image.shape)
                least, most = results["porosity_interval"] if name == label else (np.nan, np.nan)
                rows.setdefault(name, []).append(
                    [
                        porosity / part.porosity - 1,
                        np.mean(hits[part.diameters >= 3] >= 0),
                        len(false),
                        least < part.porosity < most,
                        (most - least) / part.porosity,
                        image[solid].mean() / image[solid].std(),
                    ]
                )
    return [
        {
            "method": name,
            "CNR": float(np.median(noise)),
            "mean error %": 100 * float(errors.mean()),
            "worst error %": 100 * float(errors[np.abs(errors).argmax()]),
            "within 5%": int(np.sum(np.abs(errors) < 0.05)),
            "least found of 3 voxels": float(hits.min()),
            "false pores": int(false.sum()),
            "interval holds": int(holds.sum()),
            "its width %": 100 * float(widths.mean()),
        }
        for name, (errors, hits, false, holds, widths, noise) in (
            (name, np.transpose(each)) for name, each in rows.items()
        )
    ]


def hardened(output: Path) -> Table:
    return _of_parts(3000, 0.4)


def noisy(output: Path) -> Table:
    return _of_parts(330, 0)


def sound(output: Path) -> Table:
    keys, table = cone_for(160), []
    for seed in range(200, 209):
        part = porous_part(seed, 160, 0)
        views = scanned(part.shapes, keys, seed, (500, 5000)[seed % 2], 0.4 * (seed % 2))
        for label, method in _METHODS.items():
            results = _analysis_of(views, keys, {**method, "beam_hardening": "auto" if seed % 2 else None})[0]
            calls = {key: len(results[key]) for key in ("pores", "inclusions", "open_flaws", "unconfirmed")}
            table.append({"method": label, "voxels": part.volume, **calls})
    return [
        {
            "method": label,
            **{key: sum(row[key] for row in table if row["method"] == label) for key in [*table[0]][1:]},
        }
        for label in _METHODS
    ]


def _added_pores(grey: Float32, count: int) -> Float32:
    """Ellipsoids of 4 to 8 voxels, which take away the material's own grey. They are placed with no search."""
    rng = np.random.default_rng(100)
    grid = replace(load_geometry(cone_for(16)).volume, shape=grey.shape)
    smooth = ndimage.gaussian_filter(grey, 2)
    material = np.median(smooth[smooth > threshold_otsu(smooth)])
    room = ndimage.distance_transform_edt(np.pad(smooth > 0.85 * material, [(len(grey) > 1,) * 2, (1, 1), (1, 1)]))
    places, shapes = np.empty((0, 3)), []
    for place in rng.permutation(np.argwhere(room > 6) - (len(grey) > 1, 1, 1)):
        if len(shapes) < count and (np.linalg.norm(places - place, axis=1) > 18).all():
            places = np.vstack([places, place])
            form, at = "ellipsoid" if len(grey) > 1 else "cylinder", (place - (np.array(grey.shape) - 1) / 2)[::-1]
            shapes.append(upright(form, at, rng.uniform(2, 4, 3), 1, rng.uniform(0, np.pi)))
    return voxelise(shapes, grid)


def _recovered(before: dict, after: dict, added: Float32) -> dict[str, float]:
    """The volume of the pores whose middles lie in added ones, less the neighbours that they have swallowed."""

    def within(results: dict, mask: Array) -> list[dict]:
        return [each for each in results["pores"] if mask[tuple(np.rint(each["center"]).astype(int))]]

    found, centers = within(after, added > 0), np.array([each["center"] for each in after["pores"]])
    near = within(before, ndimage.binary_dilation(added > 0, iterations=5))
    swallowed = [each for each in near if np.linalg.norm(centers - each["center"], axis=1).min() > 1.5]
    gain = sum(each["volume"] for each in found) - sum(each["volume"] for each in swallowed)
    true = float(added.sum() * np.prod(after["voxel_size"][len(added) == 1 :]))
    return {"added": ndimage.label(added > 0)[1], "found": len(found), "recovered": gain / true}


def real(output: Path) -> Table:
    """The motor gets its pores in the views, and the cement, which has no scan, in the volume."""
    data, table = scan_folder(), []
    with open_scan(
        data / "castings/motor.tif", geometry=data / "castings/motor.yaml", beam_hardening="auto"
    ) as scan:
        views, geometry = scan.read(), scan.geometry
    keys = dict(geometry.description)
    added = _added_pores(Reconstructor.classical(geometry).reconstruct(views), 60)
    for label, method in _METHODS.items():
        before, image = _analysis_of(views, keys, method)
        grey = ndimage.gaussian_filter(image, 2)
        after = _analysis_of(
            views - Projector(get_backend(), geometry).forward((grey * added)[None])[0], keys, method
        )[0]
        table.append(
            {
                "volume": f"motor, {label}",
                "porosity %": 100 * before["porosity"],
                **_recovered(before, after, added),
                "longest": before["pores"][0]["largest_diameter"],
                "50% threshold": 100 * _thresholded(image, 0.5, 0)[0],
            }
        )
    cement = tifffile.imread(data / "volumes/cement_128x128x128.tif").astype(np.float32)
    air = float(np.quantile(ndimage.gaussian_filter(cement, 1.5), 0.001))
    added = _added_pores(cement - air, 60)
    for label, width in {"as published": 0, "blurred by a voxel": 1}.items():
        results = []
        for image in (
            cement,
            cement - (ndimage.gaussian_filter(cement, 2) - air) * ndimage.gaussian_filter(added, 1),
        ):
            np.save(output / "cement.npy", ndimage.gaussian_filter(image, width))
            results.append(analyze(output / "cement.npy", output / "cement", overwrite=True))
        table.append(
            {
                "volume": f"cement, {label}",
                "porosity %": 100 * results[0]["porosity"],
                **_recovered(*results, added),
            }
        )
    return table


def balls(output: Path) -> Table:
    table = []
    (limits := output / "limits.yaml").write_text("void_area: 25%", encoding="utf-8")
    for tilt in (30, 45, 60):
        keys = {**BOARD, "tilt": tilt}
        for label, method in {"FDK": {}, "TV": {"method": "tv"}}.items():
            errors, passed, undecided = [], 0, 0
            for seed in range(200 + tilt, 203 + tilt):
                shapes, places, areas = ball_grid(seed)
                found = _analysis_of(
                    scanned(shapes, keys, seed, 20000, attenuation=0.08), keys, method, balls=True, limits=limits
                )[0]["balls"]
                centers = np.array([each["center"][:0:-1] for each in found]) - 43.5
                for ball, area in zip(
                    found, areas[np.linalg.norm(centers[:, None] - places, axis=2).argmin(axis=1)], strict=True
                ):
                    errors.append(100 * (ball["void_area"] - area))
                    passed += bool(area > 0.25 and ball["verdict"] == "accept")
                    undecided += ball["verdict"] == "undecided"
            table.append(
                {
                    "tilt": tilt,
                    "method": label,
                    "balls": len(errors),
                    "least": min(errors),
                    "most": max(errors),
                    "wrongly passed": passed,
                    "undecided": undecided,
                }
            )
    return table


def large(output: Path) -> Table:
    """1000^3 voxels of 16 bits: a rod with a contrast-to-noise of 10, and 27,000 pores."""
    path, rng = output / "rod.tif", np.random.default_rng(100)
    if not path.exists():
        grid = replace(load_geometry(cone_for(16)).volume, shape=(40, 1000, 1000))
        turns, radii = rng.uniform(0, 2 * np.pi, 1080), 440 * np.sqrt(rng.random(1080))
        places = np.column_stack([radii * np.cos(turns), radii * np.sin(turns), rng.uniform(-12, 12, 1080)])
        pores = [upright("ellipsoid", at, [rng.uniform(1, 5)] * 3, -1) for at in places]
        slab = ndimage.gaussian_filter(
            voxelise([upright("cylinder", (0, 0, 0), (460, 460, 99), 1), *pores], grid).clip(0), 0.6
        )
        slices = (
            (15000 + 20000 * slab[at % 40] + 2000 * rng.standard_normal((1000, 1000), np.float32)).astype(np.uint16)
            for at in range(1000)
        )
        tifffile.imwrite(path, slices, shape=(1000,) * 3, dtype=np.uint16, photometric="minisblack")
    return [timed_command("1000^3", "analyze", path, "--memory", "4GB", "-o", output / "rod", "--overwrite")]


if __name__ == "__main__":
    run_studies(__doc__, [hardened, noisy, sound, real, balls, large])
