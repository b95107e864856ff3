"""From the user's choice to a `Method`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid, get_backend
from lfbp_core.fbp.filters import window
from lfbp_core.geometry.offset import field_radius
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.model.manifest import Model
from lfbp_core.operators.shortcuts import CornerSkippingEngine
from lfbp_core.support.messages import warn
from lfbp_core.truncation.detection import is_level
from lfbp_deploy.methods.classical import check_iterations, classical_fbp, nesterov_method, variation_method
from lfbp_deploy.methods.learned import LoadedModel, learned_method
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.padding import TRUNCATIONS, PaddingRules
from lfbp_deploy.methods.pretrained import check_denoisable, denoised_fbp, open_network
from lfbp_deploy.methods.steps.corners import ZeroCorners
from lfbp_deploy.options.forms import box_ends
from lfbp_deploy.options.groups import MethodOptions


def box_of(grid: VolumeGrid, box: str) -> VolumeGrid:
    """The voxels that `--box` names."""
    ranges = box_ends(box, grid.shape)
    for axis, side, (first, last) in zip("zyx", grid.shape, ranges, strict=True):
        if not first < last <= side:
            raise LfbpError(
                f"--box {box} does not lie within the volume, which runs from 0 to {side} along {axis}."
            )
    return grid.box(tuple(slice(*each) for each in ranges))


def _why_box_differs(method: Method, whole: VolumeGrid) -> str | None:
    box = method.geometry.volume
    if method.padding.is_plate(method.geometry):
        cut = box.shape[1:] != whole.shape[1:]
        return "a plate's slow changes of grey depend on what lies far beside the box" if cut else None
    if box.shape[0] < whole.shape[0] and not all(step.is_local for step in method.steps):
        return "the model's passes weigh each edge against those of the slices that are worked on"
    return None


def _without_corners(method: Method) -> Method:
    geometry, backend = method.geometry, method.backend
    if not (axial_travel_of(geometry) or (trace_orbit(geometry).ordinary and is_level(geometry))):
        raise LfbpError("--skip-corners is for ordinary CT about the z axis. For this scan, choose a --box.")
    radius = field_radius(geometry)
    if isinstance(backend, CornerSkippingEngine) and not method.projects:  # rays cross the corners too
        margin = max(np.hypot(*np.multiply(step.margin, geometry.volume.voxel_size)[1:]) for step in method.steps)
        backend = backend.within(radius + margin)
    steps = [*method.steps, ZeroCorners(radius)]
    description = {**method.description, "skip_corners": True}
    return replace(method, steps=steps, wanted_backend=backend, description=description)


class MethodChoice:
    """A choice that is checked, and whose model is loaded, once for any number of scans."""

    def __init__(self, options: MethodOptions) -> None:
        self.options = options
        self._window = options.filter or "ram-lak"
        self._cutoff = 1.0 if options.cutoff is None else options.cutoff
        window(self._window.lower(), np.zeros(1), self._cutoff)
        check_iterations(options.iterations, 1.0 if options.strength is None else options.strength)
        self._loaded = LoadedModel(Path(options.model), options.provider) if options.model else None
        if options.denoise and self.model and not self.model.denoiser:
            raise LfbpError(f"The model {options.model} has no denoiser. Choose one of --model and --denoise.")
        self._denoiser = open_network(options.provider) if options.denoise and not self.model else None

    @property
    def model(self) -> Model | None:
        return self._loaded.stored if self._loaded else None

    @property
    def is_ram_lak(self) -> bool:
        """Whether it is plain FBP."""
        options = self.options
        is_direct = not (options.model or options.denoise or options.metal or options.method in ("tv", "nesterov"))
        return is_direct and (self._window.lower(), self._cutoff) == ("ram-lak", 1)

    @property
    def exact_backend(self) -> str:
        """For what this method is judged against. A backend that approximates states a negative speed."""
        wanted = self.options.backend
        return "auto" if get_backend(wanted).speed(None) < 0 else wanted

    def method_for(self, whole: Geometry) -> Method:
        box = self.options.box
        method = self.method_in(whole, box_of(whole.volume, box) if box else whole.volume)
        if method.padding.whole and method.projects and (reason := _why_box_differs(method, whole.volume)):
            warn(
                "box-may-differ",
                f"With --box, the image can differ from that part of the whole volume, as {reason}.",
            )
        return method

    def method_in(self, whole: Geometry, box: VolumeGrid, *, checked: bool = False) -> Method:
        """The method for a box of the volume. checked: it has already been accepted for this scan."""
        method = self._plain_method(whole, box, checked)
        if self.options.metal:
            from lfbp_deploy.metal.reduction import with_metal_reduction

            method = with_metal_reduction(method)
        return _without_corners(method) if self.options.skip_corners else method

    def _plain_method(self, whole: Geometry, box: VolumeGrid, checked: bool) -> Method:
        options = self.options
        backend = self.options.backend
        iterations = self.options.iterations
        is_box = box.shape != whole.volume.shape
        geometry = whole.with_volume(box) if is_box else whole
        padding = PaddingRules(whole.volume if is_box else None, options.plate, TRUNCATIONS[options.truncation])
        if self._loaded:
            return learned_method(
                self._loaded,
                geometry,
                backend=backend,
                allow_drift=options.allow_drift or checked,
                padding=padding,
                quiet=checked,
                strength=options.strength,
                weighted=options.metal,
            )
        if self._denoiser:
            if not checked:
                check_denoisable(whole)
            return denoised_fbp(
                self._denoiser, geometry, strength=options.strength, backend=backend, padding=padding
            )
        if options.method == "tv":
            return variation_method(
                geometry,
                strength=options.strength,
                iterations=iterations,
                backend=backend,
                padding=padding,
                weighted=options.metal,
            )
        if options.method == "nesterov":
            return nesterov_method(
                geometry, iterations=iterations, nonnegative=options.nonnegative, backend=backend, padding=padding
            )
        return replace(classical_fbp(geometry, self._window, cutoff=self._cutoff, backend=backend), padding=padding)
