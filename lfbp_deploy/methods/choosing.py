"""From the user's choice to a `Method`."""

from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.fbp.filters import window
from lfbp_core.model.manifest import Model
from lfbp_core.support.messages import log
from lfbp_deploy.methods.classical import check_iterations, classical_fbp, nesterov_method, variation_method
from lfbp_deploy.methods.learned import LoadedModel, learned_method
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.padding import TRUNCATIONS, PaddingRules
from lfbp_deploy.option_values import parse_box
from lfbp_deploy.options import MethodOptions


def _boxed(geometry: Geometry, box: str) -> Geometry:
    grid, shape, center = geometry.volume, [], []
    for axis, places, (first, last) in zip(
        "zyx", grid.coordinates(), [*parse_box(box), (None, None), (None, None)], strict=False
    ):
        if not (first or 0) < (len(places) if last is None else last) <= len(places):
            raise LfbpError(
                f"--box {box} does not lie within the volume, which runs from 0 to {len(places)} along {axis}."
            )
        shape.append(len(places[first:last]))
        center.append(float(places[first:last].mean()))
    return geometry.with_volume(VolumeGrid(tuple(shape), grid.voxel_size, tuple(center)))  # type: ignore[arg-type]


def _why_box_differs(method: Method, whole: VolumeGrid) -> str | None:
    box = method.geometry.volume
    if method.padding.is_plate(method.geometry):
        cut = box.shape[1:] != whole.shape[1:]
        return "a plate's slow changes of grey depend on what lies far beside the box" if cut else None
    if box.shape[0] < whole.shape[0] and not all(step.is_local for step in method.steps):
        return "the model's passes weigh each edge against those of the slices that are worked on"
    return None


class MethodChoice:
    """A choice that is checked, and whose model is loaded, once for any number of scans."""

    def __init__(self, options: MethodOptions) -> None:
        self.options = options
        self._window, self._cutoff = options.filter or "ram-lak", 1.0 if options.cutoff is None else options.cutoff
        window(self._window.lower(), np.zeros(1), self._cutoff)
        self._strength = 1.0 if options.strength is None else options.strength
        check_iterations(options.iterations, self._strength)
        self._loaded = LoadedModel(Path(options.model), options.provider) if options.model else None

    @property
    def model(self) -> Model | None:
        return self._loaded.stored if self._loaded else None

    def method_for(self, whole: Geometry) -> Method:
        options = self.options
        geometry = _boxed(whole, options.box) if options.box else whole
        is_box = geometry.volume.shape != whole.volume.shape
        padding = PaddingRules(whole.volume if is_box else None, options.plate, TRUNCATIONS[options.truncation])
        method = self._method(geometry, padding)
        if is_box and method.projects and (reason := _why_box_differs(method, whole.volume)):
            log.warning("With --box, the image can differ from that part of the whole volume, as %s.", reason)
        return method

    def _method(self, geometry: Geometry, padding: PaddingRules) -> Method:
        options, backend, iterations = self.options, self.options.backend, self.options.iterations
        if self._loaded:
            return learned_method(
                self._loaded, geometry, backend=backend, allow_drift=options.allow_drift, padding=padding
            )
        if options.method == "tv":
            return variation_method(
                geometry, strength=self._strength, iterations=iterations, backend=backend, padding=padding
            )
        if options.method == "nesterov":
            return nesterov_method(
                geometry, iterations=iterations, nonnegative=options.nonnegative, backend=backend, padding=padding
            )
        return classical_fbp(geometry, self._window, cutoff=self._cutoff, backend=backend)
