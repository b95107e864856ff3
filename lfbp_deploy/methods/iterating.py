"""Total variation, and models with `passes: auto`. `lfbp_core.model.rounds` has their equations."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lfbp_core import Backend, Geometry, LfbpError, VolumeGrid
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.model.rounds import Round, Rounds
from lfbp_core.operators.backend import choose_backend
from lfbp_core.overhang.frame import Frame
from lfbp_core.overhang.outside import start_from
from lfbp_core.support.arrays import Float32
from lfbp_deploy.iterative.noise import Noise, measure_noise, sample_of
from lfbp_deploy.iterative.scales import Scales, measure_scales
from lfbp_deploy.iterative.solver import InMemory, bytes_in_memory, run_rounds
from lfbp_deploy.iterative.trust import measure_fit
from lfbp_deploy.messages import progress
from lfbp_deploy.methods.filtering import FilterStage, check_finite
from lfbp_deploy.methods.method import Method

_ITERATIONS, _WEDGE_ITERATIONS = 40, 120  # only the prior fills a missing wedge, a little in each round
# Times the contrast. They set only the pace: long steps fill in what was not measured, and short ones settle.
_FIRST_THRESHOLD, _WEDGE_THRESHOLD, _LAST_THRESHOLD = 1.0, 4.0, 0.3
_STRENGTHS = (1e-6, 1e6)  # past these, single precision gives out


class RoundsMethod(Method):
    """`first` is the filter that makes the first image. With none, that is empty."""

    def __init__(
        self,
        geometry: Geometry,
        rounds: Rounds,
        backend: str | Backend,
        provenance: Mapping[str, Any],
        *,
        extent: VolumeGrid | None = None,
        first: FilterStage | None = None,
        held: int = 0,
    ) -> None:
        self.geometry, self.rounds, self._provenance = geometry, rounds, provenance
        self.extent, self.first, self.held_bytes = extent, first, held
        self.widened = first.widened(geometry) if first else geometry
        self.backend = choose_backend(backend, self.widened, projecting=True)

    def _state(self, frame: Frame, measured: Float32) -> InMemory:
        inside, unexplained, image = start_from(frame, self.backend, measured)
        grid = frame.geometry.volume
        image = np.zeros(grid.shape, dtype=np.float32) if image is None else image
        if self.first:
            filtered = self.first(unexplained, np.arange(len(measured)))
            self.backend.add_backprojection(filtered[None], self.widened.with_volume(grid), image[None])
        return InMemory(frame, self.backend, inside, image)

    def scales(self, frame: Frame, sample: Float32, noise: Noise) -> Scales:
        depth = (self.framing.whole or frame.geometry.volume).shape[0]
        return measure_scales(sample, noise, frame.geometry, depth=depth, learned=self.first is not None)

    def on_working_grid(self, frame: Frame, measured: Float32) -> Float32:
        sample = sample_of(measured.__getitem__, self.geometry.projection_shape)
        noise, state = measure_noise(sample), self._state(frame, measured)
        with progress("Iterating", self.rounds.passes) as advance:
            run_rounds(self.rounds, self.scales(frame, sample, noise), state, advance)
        self.note_fit(frame, measure_fit(frame, self.backend, noise, state.inside, state.image))
        return state.image

    def run(self, measured: Float32) -> Float32:
        check_finite(measured, np.arange(len(measured)))
        frame = self.frame(measured.__getitem__)
        return np.ascontiguousarray(self.on_working_grid(frame, measured)[frame.crop])

    def provenance(self) -> dict[str, Any]:
        return {**self._provenance, "backend": self.backend.name, **(self.fit.provenance() if self.fit else {})}

    def needs(self, what: str) -> str:
        if self.first:
            return f"the model's {self.rounds.passes} correction passes need {what}"
        return f"total variation needs {what}"

    def memory_needed(self, frame: Frame) -> int:
        copies = 1 + 2 * frame.has_outside
        return (
            self.held_bytes
            + 4 * copies * math.prod(self.widened.projection_shape)
            + bytes_in_memory(frame.geometry)
        )


def check_variation(strength: float, iterations: int | None) -> None:
    if not _STRENGTHS[0] <= strength <= _STRENGTHS[1]:
        raise LfbpError(f"--strength is a positive factor on the weight, such as 2, not {strength:g}.")
    if iterations is not None and iterations < 1:
        raise LfbpError(f"The number of iterations must be 1 or more, not {iterations}.")


def variation_method(
    geometry: Geometry,
    *,
    strength: float = 1.0,
    iterations: int | None = None,
    backend: str | Backend = "auto",
    extent: VolumeGrid | None = None,
) -> RoundsMethod:
    check_variation(strength, iterations)
    has_wedge = trace_orbit(geometry).misses_wedge
    iterations = iterations or (_WEDGE_ITERATIONS if has_wedge else _ITERATIONS)
    thresholds = np.geomspace(_WEDGE_THRESHOLD if has_wedge else _FIRST_THRESHOLD, _LAST_THRESHOLD, iterations + 1)
    rounds = Rounds(rounds=tuple(Round(threshold=each, strength=strength) for each in thresholds.tolist()))
    provenance = {"method": "tv", "strength": strength, "iterations": iterations}
    return RoundsMethod(geometry, rounds, backend, provenance, extent=extent)
