"""`lfbp plugins --check`: every backend and provider that runs here, against a known answer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Backend
from lfbp_core.conformance import check_backend
from lfbp_core.operators.backend import BACKENDS
from lfbp_deploy.apps.api.reconstructor import Reconstructor
from lfbp_deploy.methods.graphs import available_providers

TRIAL_MODEL = Path(__file__).with_name("trial_model")  # exported after 0 steps, so it holds the classical filter
_EXACT, _OTHER_INTERPOLATION = 1e-3, 0.03  # of the RMS value


def _backend(backend: Backend) -> str | None:
    if backend.why_unavailable():
        return None
    cases = check_backend(backend, tolerance=_EXACT if backend.name == "cpu" else _OTHER_INTERPOLATION)
    return f"agrees with the reference on: {', '.join(cases)}"


def _provider(name: str) -> str:
    learned = Reconstructor.load(TRIAL_MODEL, provider=name, backend="cpu")
    views = np.random.default_rng(0).random(learned.geometry.projection_shape, dtype=np.float32)
    expected = Reconstructor.classical(learned.geometry, backend="cpu").reconstruct(views)
    error = float(np.linalg.norm(learned.reconstruct(views) - expected) / np.linalg.norm(expected))
    if not error <= _EXACT:
        raise AssertionError(f"It is off by {error:.3g} of the RMS value; {_EXACT:g} is allowed.")
    return "agrees with NumPy's filter"


def run_checks() -> list[dict[str, Any]]:
    trials: list[tuple[str, str, Callable[[], str | None]]] = [
        *(("backend", backend.name, partial(_backend, backend)) for backend in BACKENDS.values()),
        *(("provider", name, partial(_provider, name)) for name in available_providers()),
    ]
    results = []
    for kind, name, trial in trials:
        try:
            passed, detail = True, trial()
        except Exception as error:  # a plugin's fault is what this looks for
            passed = False
            detail = str(error) or type(error).__name__
        if detail:
            results.append({"kind": kind, "name": name, "passed": passed, "detail": detail})
    return results
