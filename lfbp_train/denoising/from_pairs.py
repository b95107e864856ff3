"""Examples from scans whose truth is known: simulated ones, or the recipe's own pairs.

Where data are missing, the scan itself cannot show what the image lacks. So objects are scanned in simulation,
and the model's earlier steps reconstruct them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.optimize import nnls

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.geometry.coarse import with_pixels
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Array, Float32, binned, spread_evenly
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import quietly
from lfbp_core.support.threads import parallel_map
from lfbp_core.truncation.detection import is_plate
from lfbp_deploy.methods.iterative.floor import keep_grey_values
from lfbp_deploy.methods.iterative.noise import sample_noise
from lfbp_deploy.methods.iterative.smoothing import smoothed
from lfbp_deploy.methods.iterative.traits import Traits, measure_traits
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.steps.denoise import KeepFirstImage
from lfbp_deploy.methods.steps.fbp import FilteredBackprojection, StoreImage
from lfbp_deploy.methods.steps.preparation import CheckConsistency
from lfbp_deploy.methods.steps.step import State
from lfbp_train.data.dataset import generator
from lfbp_train.data.flaws import random_flaws
from lfbp_train.data.measuring import peak_of
from lfbp_train.data.noise import add_noise
from lfbp_train.data.phantoms import draw_body, log_uniform, region_of
from lfbp_train.data.shapes import voxelise
from lfbp_train.data.textures import layered_plate, natural_material
from lfbp_train.denoising.examples import Patch, at_least, region_at
from lfbp_train.training.trainer import Trainer

# One simulated object in so many is a phantom of shapes, and the others are textures. By whether it is a plate.
_SHAPES_EVERY = {True: 4, False: 2}
_LAYERED_SHARE = 0.55  # of the textures of a plate
_FLAW_DENSITY = 0.3
_FLAW_WEIGHT = 3.0  # in the loss, beside 1 for any other voxel
_LEAST_FLAW = 0.03  # of the material's attenuation; a smaller change does not count as a flaw
_MOST_BLUR = 0.45  # pixels, unless the recipe states the detector's
_NOISES = (0.6, 1.6)  # times the recipe's noise
_MOST_VOXELS, _MOST_ERRORS = 2**25, 2**14  # that are kept of all cases, and that are sampled of each
_CONTRASTS = 0.25  # the deviation of the logarithm of a random factor, since the error level is only an estimate


class _Case(NamedTuple):
    channels: list[Float32]
    flaws: Float32
    errors: Float32  # without their slow changes, which the floor would not let a network correct
    is_flaw: Array
    traits: Traits


def _textured_scan(trainer: Trainer, geometry: Geometry, rng: Generator) -> tuple[Float32, Float32]:
    """The line integrals and the volume of an object that is filled with texture."""
    recipe, grid = trainer.recipe, geometry.volume
    region = region_of(geometry, recipe.data, recipe.filter)
    finer = np.array([1 if region.extruded else 2, 2, 2])
    fine = VolumeGrid(tuple(finer * grid.shape), tuple(grid.voxel_size / finer), grid.center)
    is_layered = region.plate and rng.random() < _LAYERED_SHARE
    volume = (layered_plate if is_layered else natural_material)(fine.shape, rng)
    if not region.plate:
        volume *= voxelise([draw_body(region, rng)], fine)
    truth = volume.reshape(np.c_[grid.shape, finer].ravel()).mean(axis=(1, 3, 5))
    if region.plate:  # it goes on past the volume
        volume = np.pad(volume, [(0, 0), *((side, side) for side in grid.shape[1:])], "wrap")
    # The pixels are finer too. Views from the passes' own projector would be blurred just as they expect, and the
    # network would never see the ringing that sharper views cause.
    rows, columns = geometry.detector_shape
    split = (1 if rows == 1 else 2, 2)
    scanned = with_pixels(geometry, (split[0] * rows, split[1] * columns), (1 / split[0], 1 / split[1]))
    scanned = scanned.with_volume(replace(fine, shape=volume.shape))  # type: ignore[arg-type, unused-ignore]
    views = np.stack(
        [binned(view, *split) for view in Projector(trainer.backend, scanned).forward(volume[None])[0]]
    )
    blur = rng.uniform(0, _MOST_BLUR) if recipe.data.blur is None else recipe.data.blur
    views = gaussian_filter(views, (0, blur, blur), mode="nearest")
    scale = np.float32((recipe.data.specimen.peak or 1) / (peak_of(views[spread_evenly(len(views), 8)]) or 1))
    return views * scale, truth * scale


def _case(trainer: Trainer, method: Method, index: int, *, in_3d: bool) -> _Case:
    data = trainer.recipe.data
    geometry = method.geometry
    rng = generator(trainer.recipe.training.seed, "denoiser", index)
    period = _SHAPES_EVERY[is_plate(geometry)]
    if data.simulated and index % period:
        views, truth = _textured_scan(trainer, geometry, rng)
    else:
        number = index // period if data.simulated else index
        views, truth = trainer.dataset.pair("training", number % trainer.dataset.count("training"))
    if data.simulated and data.blur:
        # The scanner's own blur stays in the image. A network that undoes it also draws streaks into real parts.
        pitch = float(np.median(pitch_at_origin(geometry)[:, 1]))
        truth = gaussian_filter(truth, data.blur * pitch / np.array(geometry.volume.voxel_size))
    flaws = random_flaws(truth.shape, rng, in_3d=in_3d, density=_FLAW_DENSITY)
    shadows = Projector(trainer.backend, geometry).forward((truth * flaws)[None])[0]
    views = views + shadows
    views += log_uniform(rng, *_NOISES) * (add_noise(views, data, rng) - views)
    with quietly():
        padded = method.padded_grid(views.__getitem__)
        state = State(views)
        images = [method.apply(method.workspace(padded), state), state.first_image]
        shown = np.zeros_like(truth) if method.projects else method.run(shadows)
    channels = [np.array(each[:][padded.crop]) for each in images if each is not None]
    errors = channels[0] - truth * (1 + flaws)
    keep_grey_values(errors)
    is_flaw = (np.abs(flaws) > _LEAST_FLAW) & (truth > 0)
    return _Case(
        channels,
        shown,
        errors,
        is_flaw,
        measure_traits(sample_noise(views.__getitem__, geometry.projection_shape), geometry),
    )


class PairExamples:
    """method: the model without its denoiser, for the geometry that `trainer` works in. shape: that of a patch."""

    def __init__(self, trainer: Trainer, method: Method, count: int, shape: tuple[int, int, int]) -> None:
        steps = [step for step in method.steps if not isinstance(step, CheckConsistency)]
        if method.projects:
            at = next(at for at, step in enumerate(steps) if isinstance(step, FilteredBackprojection)) + 1
            steps[at:at] = [StoreImage(), KeepFirstImage()]
        method = replace(method, steps=steps)
        self._shape = shape
        self._in_3d = min(shape[0], method.geometry.volume.shape[0]) > 1
        count = max(1, min(count, _MOST_VOXELS // math.prod(method.geometry.volume.shape)))
        with progress("Simulating scans", count) as advance:

            def make(index: int) -> _Case:
                case = _case(trainer, method, index, in_3d=self._in_3d)
                advance(1)
                return case

            cases = [
                case for case in parallel_map(make, range(count)) if case.traits.contrast and case.errors.any()
            ]
        self.traits = [case.traits for case in cases]
        variances = np.array([np.square(case.errors).mean() for case in cases], dtype=np.float64)
        squares = np.square([each[:2] for each in self.traits])
        fitted = np.sqrt(nnls(squares / variances[:, None], np.ones(len(cases)))[0])
        # That fit favours the cases with the smallest errors, so the median case sets the scale.
        fitted *= np.sqrt(np.median(variances / (squares @ fitted**2)))
        self.gains = float(fitted[0]), float(fitted[1])
        self._cases = []
        for case, level, variance in zip(
            cases, np.sqrt(squares @ fitted**2).tolist(), variances.tolist(), strict=True
        ):
            volumes = [each / level for each in (*case.channels, case.flaws, case.errors)]
            # Each case counts alike, however large its errors.
            volumes.append(np.where(case.is_flaw, _FLAW_WEIGHT, 1).astype(np.float32) * (level**2 / variance))
            self._cases.append(np.stack([at_least(each, shape) for each in volumes]))

    def patch(self, rng: Generator) -> Patch:
        case = self._cases[rng.integers(len(self._cases))]
        factor = math.exp(rng.normal(0, _CONTRASTS))
        z, y, x = region_at(rng.integers(case.shape[1:]), self._shape, case.shape[1:])
        *channels, flaws, errors, weights = case[:, z, y, x]
        return Patch([each * factor for each in channels], flaws * factor, errors * factor, weights / factor**2)

    def typical_errors(self, level: int) -> Float32:
        volumes = (case[-2] if self._in_3d else case[-2, :1] for case in self._cases)
        return np.concatenate(
            [smoothed(each, level).ravel()[spread_evenly(each.size, _MOST_ERRORS)] for each in volumes]
        )
