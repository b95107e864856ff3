"""What `lfbp plugins` shows."""

from typing import Any

from lfbp_core import Backend
from lfbp_core.formats.reader import READERS
from lfbp_core.formats.writer import WRITERS
from lfbp_core.geometry.specs import GEOMETRIES
from lfbp_core.operators.backend import BACKENDS
from lfbp_core.plugins.registry import COMMANDS, Catalogue, registry
from lfbp_deploy.methods.graphs import available_providers, package_clash
from lfbp_deploy.options.groups import CORRECTIONS

_CATALOGUES: list[Catalogue[Any]] = [GEOMETRIES, BACKENDS, READERS, CORRECTIONS, WRITERS, COMMANDS]


def _obstacle(backend: Backend) -> str | None:
    try:
        return backend.why_unavailable()
    except Exception as error:
        return f"it failed with {type(error).__name__}: {error}"


def plugin_report() -> dict[str, Any]:
    report: dict[str, Any] = {}
    for catalogue in _CATALOGUES:
        report[catalogue.hook.removeprefix("lfbp_")] = [
            {
                "name": name,
                "plugin": offer.plugin,
                "unavailable": _obstacle(offer.value) if catalogue is BACKENDS else None,
            }
            for name, offer in catalogue.offers().items()
        ]
    problems = [*registry().problems, *filter(None, [package_clash()])]
    try:
        providers = available_providers()
    except (ImportError, AttributeError) as error:
        providers = []
        problems.append(f"onnxruntime cannot be imported ({error}). Install it again.")
    return {**report, "providers": providers, "problems": problems}


def as_text(report: dict[str, Any]) -> str:
    lines = []
    for section in (catalogue.hook.removeprefix("lfbp_") for catalogue in _CATALOGUES):
        lines.append(section.title())
        for entry in report[section]:
            state = f"  unavailable: {entry['unavailable']}" if entry["unavailable"] else ""
            lines.append(f"  {entry['name']:<16}{entry['plugin']}{state}")
    lines += ["Filtering with onnxruntime", f"  {', '.join(report['providers'])}", "Problems"]
    lines += [f"  {problem}" for problem in report["problems"] or ["none"]]
    if "checks" in report:
        lines.append("Checks")
    for each in report.get("checks", []):
        lines.append(
            f"  {'passed' if each['passed'] else 'FAILED'}  {each['kind']} {each['name']}: {each['detail']}"
        )
    return "\n".join(lines)
