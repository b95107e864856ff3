"""From the user's choice to a `Method`."""

from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.fbp.filters import window
from lfbp_core.model.manifest import Model
from lfbp_core.support.messages import log
from lfbp_deploy.methods.direct import DirectMethod, classical_fbp
from lfbp_deploy.methods.framing import TRUNCATIONS, Framing
from lfbp_deploy.methods.iterating import check_variation, variation_method
from lfbp_deploy.methods.learned import LoadedModel, UnrolledModel, learned_method
from lfbp_deploy.methods.least_squares import DEFAULT_ITERATIONS, Nesterov
from lfbp_deploy.methods.method import Method
from lfbp_deploy.options import MethodOptions, parse_box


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


def _why_box_differs(method: Method) -> str | None:
    whole, box = method.framing.whole, method.geometry.volume
    if isinstance(method, DirectMethod) or whole is None:
        return None
    if method.framing.is_plate(method.geometry, method.extent):
        cut = box.shape[1:] != whole.shape[1:]
        return "a plate's slow changes of grey depend on what lies far beside the box" if cut else None
    if isinstance(method, UnrolledModel) and box.shape[0] < whole.shape[0]:
        return "the model's passes weigh each edge against those of the slices that are worked on"
    return None


class MethodChoice:
    """A choice that is checked, and whose model is loaded, once for any number of scans."""

    def __init__(self, options: MethodOptions) -> None:
        self.options = options
        self._window, self._cutoff = options.filter or "ram-lak", 1.0 if options.cutoff is None else options.cutoff
        window(self._window.lower(), np.zeros(1), self._cutoff)
        self._strength = 1.0 if options.strength is None else options.strength
        check_variation(self._strength, options.iterations)
        self._loaded = LoadedModel(Path(options.model), options.provider) if options.model else None

    @property
    def model(self) -> Model | None:
        return self._loaded.stored if self._loaded else None

    def method_for(self, whole: Geometry) -> Method:
        options = self.options
        geometry = _boxed(whole, options.box) if options.box else whole
        method, is_box = self._method(geometry, whole), geometry.volume.shape != whole.volume.shape
        method.framing = Framing(whole.volume if is_box else None, options.plate, TRUNCATIONS[options.truncation])
        if is_box and (reason := _why_box_differs(method)):
            log.warning("With --box, the image can differ from that part of the whole volume, as %s.", reason)
        return method

    def _method(self, geometry: Geometry, whole: Geometry) -> Method:
        options = self.options
        if self._loaded:
            return learned_method(
                self._loaded, geometry, backend=options.backend, allow_drift=options.allow_drift, whole=whole.volume
            )
        if options.method == "tv":
            return variation_method(
                geometry,
                strength=self._strength,
                iterations=options.iterations,
                backend=options.backend,
                extent=whole.volume,
            )
        if options.method == "nesterov":
            iterations = DEFAULT_ITERATIONS if options.iterations is None else options.iterations
            return Nesterov(
                geometry,
                iterations=iterations,
                nonnegative=options.nonnegative,
                backend=options.backend,
                extent=whole.volume,
            )
        return classical_fbp(geometry, self._window, cutoff=self._cutoff, backend=options.backend)
