"""From line integrals in memory to a volume."""

from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lfbp_core import Backend, Geometry, LfbpError, load_geometry
from lfbp_core.fbp.sufficiency import why_insufficient
from lfbp_core.geometry.array_shapes import as_projections
from lfbp_core.loading import GeometrySource
from lfbp_core.support.arrays import Float32
from lfbp_core.support.listening import DataConsistency
from lfbp_core.support.messages import tell
from lfbp_deploy.methods.classical import classical_fbp, nesterov_method, variation_method
from lfbp_deploy.methods.learned import LoadedModel, learned_method
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.padding import TRUNCATIONS, PaddingRules
from lfbp_deploy.methods.pretrained import check_denoisable, denoised_fbp, open_network
from lfbp_deploy.methods.stream import ViewStream
from lfbp_deploy.options.groups import MethodOptions, options_from
from lfbp_deploy.pipeline.geometry import geometry_beside


class Reconstructor:
    """Filters and back-projects the scans of one geometry. Make one with `load`, `classical` or `denoising`."""

    def __init__(self, method: Method) -> None:
        self._method = _checked(method)

    @classmethod
    def load(
        cls,
        model: str | PathLike[str],
        *,
        geometry: GeometrySource | None = None,
        backend: str | Backend = "auto",
        provider: str = "auto",
        allow_drift: bool = False,
        plate: bool | None = None,
        truncation: str = "auto",
        strength: float | None = None,
    ) -> "Reconstructor":
        """The reconstructor of an exported model.

        geometry: the scan's true geometry, if it is not the model's. A dict or a file may state only what
            differs. Past the limits of drift it is refused, unless `allow_drift` is set.
        provider: where onnxruntime filters: "auto", "cpu", "cuda" or "directml".
        plate, truncation: the flags of those names, for a model with passes.
        strength: for a model with a denoiser, lower is gentler and higher smoother.
        """
        loaded = LoadedModel(Path(model), provider)
        actual = loaded.stored.geometry if geometry is None else geometry_beside(loaded.stored, geometry)
        padding = _padding_rules(plate, truncation)
        return Reconstructor(
            learned_method(
                loaded, actual, backend=backend, allow_drift=allow_drift, padding=padding, strength=strength
            )
        )

    @classmethod
    def classical(
        cls,
        geometry: GeometrySource,
        filter: str = "ram-lak",
        *,
        cutoff: float = 1.0,
        backend: str | Backend = "auto",
    ) -> "Reconstructor":
        """FBP or FDK with a fixed window. `cutoff` is a share of the Nyquist frequency."""
        return Reconstructor(classical_fbp(load_geometry(geometry), filter, cutoff=cutoff, backend=backend))

    @classmethod
    def denoising(
        cls,
        geometry: GeometrySource,
        *,
        strength: float | None = None,
        backend: str | Backend = "auto",
        provider: str = "auto",
    ) -> "Reconstructor":
        """FBP or FDK, and the denoiser that comes with lfbp, as with `--denoise`."""
        geometry = load_geometry(geometry)
        check_denoisable(geometry)
        return Reconstructor(denoised_fbp(open_network(provider), geometry, strength=strength, backend=backend))

    @property
    def geometry(self) -> Geometry:
        return self._method.geometry

    @property
    def backend(self) -> Backend:
        return self._method.backend

    @property
    def provider(self) -> str | None:
        """Where onnxruntime really runs, or None for a classical filter."""
        return self._method.provenance().get("provider")

    @property
    def passes(self) -> int:
        """The number of correction passes that follow the first back-projection."""
        return int(self._method.provenance().get("passes", 0))

    @property
    def consistency(self) -> DataConsistency | None:
        """How well the latest image explains its scan, or None if the model has no passes."""
        return self._method.consistency

    def reconstruct(self, projections: ArrayLike) -> Float32:
        """Attenuation per unit length (z, y, x), from line integrals (views, rows, columns).

        A 2D scan may come as (views, columns), and then gives (y, x).
        """
        return _run(self._method, projections)

    def stream(self) -> "ViewStream":
        """Start a scan whose views are added as they arrive."""
        if self._method.needs_every_view:
            raise LfbpError(
                f"This model has {self.passes} correction passes, which need the whole scan at once. "
                "Use reconstruct(), or a model with passes: 0."
            )
        return ViewStream(self._method)


def _padding_rules(plate: bool | None, truncation: str) -> PaddingRules:
    options = options_from({"plate": plate, "truncation": truncation}, MethodOptions)
    return PaddingRules(None, options.plate, TRUNCATIONS[options.truncation])


def _checked(method: Method) -> Method:
    if unmeasured := why_insufficient(method.geometry):
        tell([unmeasured])
    return method


def _run(method: Method, projections: ArrayLike) -> Float32:
    volume = method.run(as_projections(projections, method.geometry.projection_shape))
    return volume[0] if np.ndim(projections) == 2 and method.geometry.is_2d else volume


def nesterov(
    projections: ArrayLike,
    geometry: GeometrySource,
    *,
    iterations: int = 50,
    nonnegative: bool = False,
    backend: str | Backend = "auto",
    plate: bool | None = None,
    truncation: str = "auto",
) -> Float32:
    """The least-squares volume after `iterations`. Shapes and units are those of `Reconstructor.reconstruct`."""
    geometry = load_geometry(geometry)
    padding = _padding_rules(plate, truncation)
    method = nesterov_method(
        geometry, iterations=iterations, nonnegative=nonnegative, backend=backend, padding=padding
    )
    return _run(_checked(method), projections)


def total_variation(
    projections: ArrayLike,
    geometry: GeometrySource,
    *,
    strength: float | None = None,
    iterations: int | None = None,
    backend: str | Backend = "auto",
    plate: bool | None = None,
    truncation: str = "auto",
) -> Float32:
    """The non-negative volume of `--method tv`. Shapes and units are those of `Reconstructor.reconstruct`.

    strength: multiplies the weight that is measured on the scan. The default is 0.5 with many views, and else 1.
    """
    geometry = load_geometry(geometry)
    padding = _padding_rules(plate, truncation)
    method = variation_method(geometry, strength=strength, iterations=iterations, backend=backend, padding=padding)
    return _run(_checked(method), projections)
