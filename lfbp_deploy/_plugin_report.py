"""What `lfbp plugins` shows."""

from typing import Any

from lfbp_core import Backend
from lfbp_core._plugins import HOOKS, registry

from ._onnx import available_providers, package_clash


def _obstacle(backend: Backend) -> str | None:
    try:
        return backend.why_unavailable()
    except Exception as error:
        return f"it failed with {type(error).__name__}: {error}"


def plugin_report() -> dict[str, Any]:
    report: dict[str, Any] = {}
    for hook in HOOKS:
        report[hook.removeprefix("lfbp_")] = [
            {
                "name": name,
                "plugin": offer.plugin,
                "unavailable": _obstacle(offer.value) if hook == "lfbp_backends" else None,
            }
            for name, offer in registry().offers(hook).items()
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
    for section in (hook.removeprefix("lfbp_") for hook in HOOKS):
        lines.append(section.title())
        for entry in report[section]:
            state = f"  unavailable: {entry['unavailable']}" if entry["unavailable"] else ""
            lines.append(f"  {entry['name']:<16}{entry['plugin']}{state}")
    lines += ["Filtering with onnxruntime", f"  {', '.join(report['providers'])}", "Problems"]
    return "\n".join([*lines, *(f"  {problem}" for problem in report["problems"] or ["none"])])
