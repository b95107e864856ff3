"""A scan that is ready for a method: one acquisition, or several along one part. `stacking.py` opens either."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.geometry.building import describe
from lfbp_core.support.arrays import Float32, Indices, spread_evenly
from lfbp_deploy.calibration.poses import Pose
from lfbp_deploy.methods.iterative.noise import NoiseSample, fit_noise, sample_noise, sample_of
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.chain import Chain
from lfbp_deploy.pipeline.correction import Correction, ViewCorrection, of_kind
from lfbp_deploy.pipeline.corrections.beam_hardening import as_keys
from lfbp_deploy.pipeline.corrections.flat_field import FlatField
from lfbp_deploy.pipeline.repairs import Tally, report_air, report_repairs, total_repairs
from lfbp_deploy.pipeline.setting_up import open_acquisition
from lfbp_deploy.pipeline.views import Views

_NOISE_PIXELS = 2**17  # through which the noise is followed


def stacked_geometry(circles: Sequence[Geometry], poses: Sequence[Pose]) -> Geometry:
    """Each circle in its pose. The volume has the first one's voxels, and the slices of them all."""
    first = circles[0]
    grid = first.volume
    vectors = np.concatenate([pose.vectors_of(circle) for circle, pose in zip(circles, poses, strict=True)])
    heights = np.array([pose.z for pose in poses])
    ends = np.array([circle.volume.coordinates()[0][[0, -1]] for circle in circles]) + heights[:, None]
    low, high = (round((end - ends[0, 0]) / grid.voxel_size[0]) for end in (ends.min(), ends.max()))
    middle = ends[0, 0] + (low + high) / 2 * grid.voxel_size[0]
    volume = VolumeGrid((high - low + 1, *grid.shape[1:]), grid.voxel_size, (middle, *grid.center[1:]))
    origins = {key: origin for key, origin in first.origins.items() if key == "detector.pixel_size"}
    return Geometry(first.beam, vectors, first.detector_shape, volume, origins=origins)


def _before_noise(part: Acquisition) -> tuple[Correction, ...]:
    last = max(place for place, each in enumerate(part.corrections) if each.precedes_noise)
    return part.corrections[: last + 1]


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """Each part keeps its own axis and corrections. They agree on their units, and on all after the logarithm.

    path: the scan, the parts' folder, or the first part. asked: the user's options.
    poses: where each part lies in the stack.
    """

    path: Path
    parts: Sequence[Acquisition]
    asked: ScanOptions
    remarks: Sequence[str]
    poses: Sequence[Pose] = (Pose(),)

    @classmethod
    def of(cls, part: Acquisition, asked: ScanOptions) -> Self:
        return cls(part.path, [part], asked, part.all_remarks)

    @cached_property
    def geometry(self) -> Geometry:
        circles = [part.geometry for part in self.parts]
        return stacked_geometry(circles, self.poses) if circles[1:] else circles[0]

    @cached_property
    def _firsts(self) -> Indices:
        """Each part's first view, and the end of the last part."""
        return np.cumsum([0, *(len(part.present) for part in self.parts)])

    def read(
        self,
        views: Sequence[int] | Indices,
        rows: slice | None = None,
        through: Callable[[Acquisition], Sequence[Correction]] = lambda part: part.corrections,
    ) -> Float32:
        """As `Acquisition.read`, so without the corrections that need every view. `views` is for a method."""
        indices = np.asarray(views, dtype=np.int64)
        owners = np.searchsorted(self._firsts, indices, "right") - 1
        pieces = []
        for run in np.split(np.arange(len(indices)), np.flatnonzero(np.diff(owners)) + 1):
            owner = owners[run[0]]
            part = self.parts[owner]
            pieces.append(part.read(indices[run] - self._firsts[owner], rows, through(part)))
        return np.concatenate(pieces) if pieces[1:] else pieces[0]

    def _read_ahead(self, views: range) -> None:
        for part, first in zip(self.parts, self._firsts, strict=False):
            if first <= views.start < first + len(part.present):
                part.read_ahead(range(views.start - first, views.stop - first))

    @cached_property
    def _noise(self) -> NoiseSample:
        """Noise like the measured one is added to a few views, to see what the later corrections make of it."""
        shape = self.geometry.projection_shape
        later = self.parts[0].corrections[len(_before_noise(self.parts[0])) :]
        if not of_kind(ViewCorrection, later):  # type: ignore[type-abstract]
            return sample_noise(self.read, shape)
        read = partial(self.read, through=_before_noise)
        noise = sample_noise(read, shape).noise

        read_view = cache(lambda view: read([view])[0])

        def noisy(view: int) -> Float32:
            lines: Float32 = read_view(view)
            return lines + noise.drawn(lines, np.random.default_rng(view))

        plain = Chain.on_lines(read_view, self.geometry).then(later)
        disturbed = Chain.on_lines(noisy, self.geometry).then(later)
        views = range(shape[0])[spread_evenly(shape[0], max(2, _NOISE_PIXELS // math.prod(shape[1:])))]
        lines = np.stack([plain.read(view, plain.kept).values for view in views])
        errors = np.stack([disturbed.read(view, plain.kept).values for view in views]) - lines
        return NoiseSample(sample_of(self.read, shape), fit_noise(errors, lines))

    @property
    def views(self) -> Views:
        first = self.parts[0]
        return Views(
            self.geometry,
            partial(self.read, through=lambda part: part.streamed),
            lambda: self._noise,
            first.corrections[len(first.streamed) :],
            self._read_ahead,
        )

    @property
    def inputs(self) -> list[Path]:
        """Every file and folder that is read."""
        return [self.path, *(path for part in self.parts for path in part.inputs)]

    @property
    def _tallies(self) -> list[Tally]:
        return [tally for part in self.parts for tally in part.tallies.values()]

    def report_repairs(self) -> None:
        report_repairs(self._tallies)
        for part in self.parts:
            if not of_kind(FlatField, part.corrections):
                report_air(part.tallies.values())

    def hash_all_but(self, views: Indices) -> None:
        """Read for the fingerprint what will not pass as these `views` are read."""
        for part, first in zip(self.parts, self._firsts, strict=False):
            own = views[(views >= first) & (views < first + len(part.present))] - first
            part.files.hash_all_but(() if part.options.sinograms else part.present[own] * part.sampling.every)

    def fingerprint(self) -> str:
        return joined_fingerprint([part.files.fingerprint() for part in self.parts])

    def provenance(self) -> dict[str, Any]:
        reading = self.parts[0].options.as_keywords() | {"heights": self.asked.heights}
        if isinstance(reading["geometry"], Geometry):
            reading["geometry"] = describe(reading["geometry"])
        stacked = [
            {
                "scan": str(part.path.resolve()),
                "height": pose.z,
                "views": len(part.present),
                "turn": pose.turn,
                "slip": [pose.y, pose.x],
            }
            for part, pose in zip(self.parts, self.poses, strict=True)
        ]
        return {
            "scan": str(self.path.resolve()),
            **({"stacked_scans": stacked} if stacked[1:] else {}),
            "reading": reading,
            "geometry_check": [
                {"verdict": part.verdict, "changes": [change._asdict() for change in part.changes]}
                for part in self.parts
            ],
            "corrections": [correction.name for correction in self.parts[0].corrections],
            "beam_hardening": as_keys(self.parts[0].hardening),
            "repaired_pixels": total_repairs(self._tallies),
        }

    def reopener(self) -> Callable[[], "PreparedScan"]:
        """A function that opens this scan on another machine, with all that was measured here."""
        parts = [(part.path.resolve(), part.settled_options(), part.planned) for part in self.parts]
        return partial(_reopened, replace(self, parts=(), asked=ScanOptions()), parts)

    def close(self) -> None:
        for part in self.parts:
            part.close()


def joined_fingerprint(fingerprints: Sequence[str]) -> str:
    return hashlib.sha256("".join(fingerprints).encode()).hexdigest() if fingerprints[1:] else fingerprints[0]


def _reopened(scan: PreparedScan, parts: Sequence[tuple[Path, ScanOptions, Geometry]]) -> PreparedScan:
    opened = [open_acquisition(path, options, geometry=planned, survey="none") for path, options, planned in parts]
    return replace(scan, parts=opened)
