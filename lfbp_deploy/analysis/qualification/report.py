"""One self-contained HTML page for an auditor. Every text that comes from the user is escaped."""

from html import escape
from typing import Any

import numpy as np

from lfbp_deploy.analysis.qualification.comparison import NAMES
from lfbp_deploy.analysis.qualification.flaws import KINDS, Kind, volume_of
from lfbp_deploy.analysis.qualification.trial import Trial
from lfbp_deploy.analysis.reporting.figures import Series, chart, picture
from lfbp_deploy.analysis.reporting.page import bullets, page, record, section, table

NO_UNIT = "of the geometry's units"
_LABELS = {"method": "The method", "fbp": "Plain FBP"}
_KEY = (
    '<span class="method">solid blue is the method</span>, and <span class="fbp">dashed orange is plain FBP</span>'
)
_SLICE_WIDTH, _PATCH_WIDTH = 340, 90


def _scale_of(results: dict[str, Any]) -> tuple[float, str]:
    """A voxel's size, and the unit of the report's sizes."""
    return (results["voxel_size"], results["unit"]) if results["unit"] != NO_UNIT else (1.0, "voxels")


def _size(value: float | None, kind: dict[str, Any], voxel: float) -> str:
    if value is None:
        return f"over {voxel * kind['sizes'][-1]:.2g}"
    return f"{voxel * value:.2g}" + (" or less" if value <= kind["sizes"][0] * 1.0001 else "")


def _verdict(results: dict[str, Any]) -> str:
    limits = results["limits"]
    passed = results["verdict"] == "pass"
    summary = "finds the flaws that were tried about as well as" if passed else "finds some flaws less well than"
    return (
        f'<div class="verdict {results["verdict"]}"><p><strong>{results["verdict"].upper()}.</strong> '
        f"On this scan, the method {summary} plain filtered back-projection (FBP).</p>"
        f"{bullets(results['reasons'])}</div>"
        f"<p>To pass, each kind of flaw must keep {limits['detectability']} of its detectability in plain FBP, "
        f"and {limits['contrast']} of its contrast there. False calls may exceed FBP's by "
        f"{limits['more_false_calls']:.0%} of the places that were tried. The MTF must stay above 50% up to "
        f"{limits['sharpness']} of FBP's frequency.</p>"
        "<p><strong>This is a model-assisted study.</strong> Simulated flaws were projected into the measured "
        "views, and a matched filter that knows each flaw's place and shape looked for them. An inspector who has "
        "to search will need larger flaws. The study claims no conformity with any standard, and does not replace "
        "a trial on real flaws.</p>"
    )


def _summary(results: dict[str, Any]) -> str:
    voxel, unit = _scale_of(results)

    def row(name: str, kind: dict[str, Any]) -> list[str]:
        def both(text: Any) -> str:
            return " / ".join(f'<span class="{each}">{text(kind[each])}</span>' for each in NAMES)

        return [
            name.capitalize(),
            both(lambda each: f"{each['contrast']:.2f}"),
            both(lambda each: f"{each['detectability']:.1f}"),
            f"{kind['over_fbp']['detectability']:.2f}",
            both(lambda each: each["found"]) + f" of {kind['flaws']}",
            both(lambda each: _size(each["a90"], kind, voxel)),
            both(lambda each: _size(each["a90_95"], kind, voxel)),
            both(lambda each: f"{each['false_calls']:.2%}"),
        ]

    head = [
        "Flaw",
        "Contrast kept",
        "Detectability d'",
        "Share of FBP's d'",
        "Found",
        f"a90, {unit}",
        f"a90/95, {unit}",
        "False calls",
    ]
    note = (
        'Each entry is <span class="method">the method</span> / <span class="fbp">plain FBP</span>. '
        f"A voxel is {results['voxel_size']:.4g} {results['unit']} wide. "
        "d' is a flaw's signal over the standard deviation of the background. "
        "Its share is a mean over the sizes that FBP can show, in which none counts as more than 1. "
        f"A flaw is found if it stands {results['threshold']:g} such deviations out. "
        "False calls are the untouched places that stand out as far, and they include any real flaws. "
        "a90 is the size that is found 90% of the time, and a90/95 its upper 95% confidence bound."
    )
    return section("Summary", note, table(head, [row(*each) for each in results["kinds"].items()]))


def _slices(trial: Trial) -> str:
    images = {name: trial.images[name, 1] for name in NAMES}
    first_round = trial.flaws[: trial.first_round]
    added = volume_of(first_round, trial.sites.grid)
    middles = [flaw.corner[0] + len(flaw.change) // 2 for flaw in first_round]
    at = int(np.bincount(middles).argmax())
    grey = float(np.median(trial.sites.grey[tuple(trial.sites.places.T)]))
    low, high = np.quantile(images["fbp"].untouched[at], (0.005, 0.998)).tolist()
    sites = np.zeros(added.shape[1:])
    sites[tuple(trial.sites.places[trial.sites.places[:, 0] == at, 1:].T)] = 1
    panels = [(f"{_LABELS[name]}, untouched", images[name].untouched[at], (low, high)) for name in NAMES]
    panels.append(("The material that was tested, in white", sites, (0.0, 1.0)))
    for name, each in images.items():
        assert each.first_round is not None
        panels.append((f"{_LABELS[name]}, with flaws", each.first_round[at], (low, high)))
    panels.append(("The flaws that were added", added[at], (-grey / 2, grey / 2)))
    figures = [
        f"<figure>{picture(plane, window, _SLICE_WIDTH, caption)}<figcaption>{caption}</figcaption></figure>"
        for caption, plane, window in panels
    ]
    return section(
        "One slice", "The four reconstructions share a grey window.", '<div class="slices">', *figures, "</div>"
    )


def _gallery(trial: Trial, kind: Kind, sizes: list[float], voxel: float, unit: str) -> str:
    """The first flaw of each size, so that none is picked for its looks. Each column has one grey window."""
    rows = [["Added"], *([_LABELS[name]] for name in NAMES)]
    for size in sizes:
        at, flaw = next(
            (at, each) for at, each in enumerate(trial.flaws) if each.kind is kind and each.size == size
        )
        planes = [
            each[len(each) // 2] for each in (flaw.change, *(trial.images[name, 1].flawed[at] for name in NAMES))
        ]
        half = max(3 * float(planes[-1].std()), float(np.abs(planes[0]).max()) / 2)
        for row, plane in zip(rows, planes, strict=True):
            middle = float(np.median(plane))
            row.append(
                picture(
                    plane,
                    (middle - half, middle + half),
                    _PATCH_WIDTH,
                    f"{row[0]}: a {kind.name} of {voxel * size:.2g} {unit}",
                )
            )
    return table(["", *(f"{voxel * size:.2g}" for size in sizes)], rows, "gallery")


def _of_kind(trial: Trial, kind: Kind, found: dict[str, Any], voxel: float, unit: str) -> str:
    sizes = [voxel * size for size in found["sizes"]]
    label = f"{kind.measure}, in {unit}"
    curves = {name: found[name]["pod"] for name in NAMES}
    pod = [
        Series([voxel * size for size in curve["sizes"]], curve["probabilities"], name)
        for name, curve in curves.items()
    ]
    pod += [Series(sizes, found[name]["by_size"]["found"], name, as_dots=True) for name in NAMES]
    contrast = [Series(sizes, found[name]["by_size"]["contrast"], name) for name in NAMES]
    return section(
        kind.name.capitalize(),
        f"{kind.description} In the charts, {_KEY}. Dots are the shares that were found.",
        chart(pod, label, "probability of detection", logarithmic=True, guide=0.9),
        chart(contrast, label, "contrast kept", logarithmic=True, guide=1),
        _gallery(trial, kind, found["sizes"], voxel, unit),
    )


def _image_quality(image: dict[str, Any]) -> str:
    def frequency(value: float | None) -> str:
        return "over 0.5" if value is None else f"{value:.2f}"

    rows = [
        [
            _LABELS[name],
            f"{each['noise']:.3g}",
            f"{each['contrast_to_noise']:.1f}",
            frequency(each["mtf50"]),
            frequency(each["mtf10"]),
        ]
        for name, each in image.items()
    ]
    curves = [Series(each["mtf"]["frequencies"], each["mtf"]["gains"], name) for name, each in image.items()]
    return section(
        "Noise and sharpness",
        "Noise is the standard deviation in the tested material, with its fine texture. Contrast-to-noise is the "
        "material's grey value over that. The modulation transfer function (MTF) is measured on added voids of "
        f"5 to 8 voxels, and is in cycles a voxel; {_KEY}.",
        table(["", "Noise", "Contrast-to-noise", "MTF 50%", "MTF 10%"], rows),
        chart(curves, "cycles a voxel", "MTF", logarithmic=False, guide=0.5),
    )


def _fewer_views(kinds: dict[str, Any], voxel: float, unit: str) -> str:
    shares = list(
        dict.fromkeys(share for kind in kinds.values() for share in kind["method"].get("fewer_views", ()))
    )

    def cell(kind: dict[str, Any], name: str, share: str) -> str:
        found = kind[name].get("fewer_views", {}).get(share)
        if not found or found["detectability_kept"] is None:
            return ""
        return f"{found['detectability_kept']:.2f}; {_size(found['a90'], kind, voxel)}"

    columns = [(name, share) for share in shares for name in NAMES]
    head = ["Flaw", *(f"{_LABELS[name]}, {share} of the views" for name, share in columns)]
    rows = [[name.capitalize(), *(cell(kind, *column) for column in columns)] for name, kind in kinds.items()]
    note = f"Each entry is the share of the detectability that is left, and then a90 in {unit}."
    return section("What fewer views would cost", note, table(head, rows)) if shares else ""


def report_page(trial: Trial, results: dict[str, Any]) -> str:
    title = f"Qualification of {results['method_name']} on {results['scan_name']}"
    strength = "" if results["strength"] is None else f" at the strength {results['strength']:g}"
    scale = _scale_of(results)
    recorded = {key: results[key] for key in ("date", "lfbp", "box", "views", "provenance")}
    parts = [
        f"<p>{escape(results['method_name'][0].upper() + results['method_name'][1:])}{strength}, "
        f"on {results['date'][:10]}, with lfbp {results['lfbp']}.</p>",
        _verdict(results),
        section("Warnings", "lfbp gave these for this scan.", bullets(results["warnings"]))
        if results["warnings"]
        else "",
        _summary(results),
        _slices(trial),
        *(_of_kind(trial, kind, results["kinds"][kind.name], *scale) for kind in KINDS),
        _image_quality(results["image"]),
        _fewer_views(results["kinds"], *scale),
        section("Record", "The result holds for this box.", record(recorded)),
    ]
    return page(title, parts)
