"""One scan's way from its files to a volume on disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.formats.finding import read_scan
from lfbp_core.geometry.building import describe
from lfbp_core.operators.backend import choose_backend
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.errors import dimensions
from lfbp_core.support.files import check_space, check_target, partial_name, remove, staged
from lfbp_core.support.messages import log
from lfbp_deploy.execution.budget import budget_bytes, check_whole, plan_slabs
from lfbp_deploy.execution.slabs import SlabWork
from lfbp_deploy.methods.least_squares import nesterov
from lfbp_deploy.methods.reconstructor import LoadedModel, Reconstructor, from_model
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions
from lfbp_deploy.scans.geometry import UNMEASURED
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.scans.rings import ring_remover
from lfbp_deploy.writers.formats import VolumeInfo, format_of
from lfbp_deploy.writers.pictures import Preview, is_our_png

_WINDOW_SLICES = 9
_ITERATIONS = 50
Window = tuple[float, float]


def load_model(method: MethodOptions) -> LoadedModel | None:
    return LoadedModel(Path(method.model), method.provider) if method.model else None


def encode(image: Float32, window: Window | None) -> Array:
    if not np.isfinite(image).all():
        raise LfbpError("The reconstruction overflowed. Check the scan's values and the geometry's units.")
    if window is None:
        return image
    return np.rint(np.clip((image - window[0]) * (65535 / (window[1] - window[0])), 0, 65535)).astype(np.uint16)


def count_clipped(image: Float32, window: Window | None) -> int:
    return int(np.count_nonzero((image < window[0]) | (image > window[1]))) if window else 0


def window_slices(depth: int) -> list[int]:
    return sorted({int((index + 0.5) * depth / _WINDOW_SLICES) for index in range(_WINDOW_SLICES)})


def window_around(ranges: list[Window]) -> Window:
    """The range of a few slices, with room for the others to go beyond it."""
    low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
    room = 0.1 * (high - low) or 1.0
    return float(f"{low - room:.4g}"), float(f"{high + room:.4g}")


class Job:
    def __init__(
        self,
        path: Path,
        reading: ScanOptions,
        method: MethodOptions,
        model: LoadedModel | None,
        scan: Scan | None = None,
    ) -> None:
        """With a `scan`, the files may still be arriving, and are not checked for completeness."""
        self.path, self.method = path, method
        self.scan = PreparedScan(scan or read_scan(path), reading, model.stored.geometry if model else None)
        if scan is None:
            self.scan.complete()
        self.geometry = self.scan.geometry
        self.reconstructor: Reconstructor | None = None
        if model:
            self.reconstructor = from_model(model, self.geometry, method.backend, method.allow_drift)
        elif method.method == "fbp":
            cutoff = 1.0 if method.cutoff is None else method.cutoff
            self.reconstructor = Reconstructor.classical(
                self.geometry, method.filter or "ram-lak", cutoff=cutoff, backend=method.backend
            )
        self.backend = (
            self.reconstructor.backend
            if self.reconstructor
            else choose_backend(method.backend, self.geometry, projecting=True)
        )
        self._iterations = _ITERATIONS if method.iterations is None else method.iterations
        self.guard: Callable[[], None] = lambda: None  # may raise, to stop the output from being kept
        self.model_bytes = model.stored.size if model else 0

    @property
    def why_not_in_pieces(self) -> str | None:
        if self.reconstructor is None:
            return "Nesterov needs"
        return (
            f"the model's {self.reconstructor.passes} correction passes need" if self.reconstructor.passes else None
        )

    def announce(self) -> None:
        for note in self.scan.notes:
            log.info("%s", note)
        provider = self.reconstructor and self.reconstructor.provider
        log.info(
            "Reconstructing %s voxels from %d views, with the backend '%s'%s.",
            dimensions(self.geometry.volume.shape),
            self.geometry.views,
            self.backend.name,
            f" and onnxruntime on '{provider}'" if provider else "",
        )

    def slab_work(self, budget: int, scratch: Path) -> tuple[SlabWork, int]:
        """The work in pieces, and the number of slices in a slab."""
        assert self.reconstructor
        plan = plan_slabs(self.reconstructor._widened, budget, self.model_bytes, self.scan.options.rings)
        return SlabWork(self.scan, self.reconstructor, plan, scratch), plan.slab

    def in_memory(self) -> Float32:
        views = self.scan.read(range(self.geometry.views))
        if self.scan.options.rings:
            ring_remover(views.shape[2])(views)
        if self.reconstructor:
            return self.reconstructor.reconstruct(views)
        return nesterov(
            views,
            self.geometry,
            iterations=self._iterations,
            nonnegative=self.method.nonnegative,
            backend=self.backend,
        )

    def info(self, options: OutputOptions, window: Window | None) -> VolumeInfo:
        described = describe(self.geometry)
        unmeasured = described["kind"] == "parallel" and "pixel_size" not in described["detector"]
        unmeasured |= UNMEASURED in self.scan.notes
        iterative = {
            "method": "nesterov",
            "iterations": self._iterations,
            "nonnegative": self.method.nonnegative,
        }
        provenance: dict[str, Any] = {
            "lfbp": version("lfbp"),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "scan": str(self.path.resolve()),
            **(
                self.reconstructor._provenance
                if self.reconstructor
                else {**iterative, "backend": self.backend.name}
            ),
            "reading": asdict(self.scan.options),
            "notes": self.scan.notes,
            "repaired_pixels": dict(self.scan.faults),
            "window": window,
            "geometry": described,
        }
        return VolumeInfo(
            self.geometry.volume, options.dtype, options.unit or ("pixel" if unmeasured else "mm"), provenance
        )

    def check_output(self, output: Path, options: OutputOptions) -> None:
        given = (
            self.method.model,
            self.scan.options.geometry,
            self.scan.options.flat,
            self.scan.options.dark,
        )
        inputs = [
            self.path,
            *(Path(name) for name in given if name),
            *getattr(self.scan.scan.read_view, "inputs", ()),
        ]
        check_target(output, options.overwrite, format_of(output).marker, inputs)

    def write(
        self,
        output: Path,
        options: OutputOptions,
        slices: Iterator[Float32],
        sample: Callable[[int], Float32],
    ) -> None:
        """`sample` gives any one slice ahead of `slices`, for the window of uint16."""
        window = options.window
        if options.dtype == "uint16" and window is None:
            images = map(sample, window_slices(self.geometry.volume.shape[0]))
            window = window_around([(float(image.min()), float(image.max())) for image in images])
        preview, clipped = Preview(self.geometry.volume), 0

        def encoded() -> Iterator[Array]:
            nonlocal clipped
            for index, image in enumerate(slices):
                preview.add(index, image)
                clipped += count_clipped(image, window)
                yield encode(image, window)

        with staged(output, options.overwrite, format_of(output).marker) as partial:
            format_of(output).write(partial, encoded(), self.info(options, window))
            self.guard()
        self.finish(output, options, preview, window, clipped)

    def finish(
        self, output: Path, options: OutputOptions, preview: Preview, window: Window | None, clipped: int
    ) -> None:
        self.scan.report_faults()
        if window:
            log.info("0 to 65535 stands for %g to %g; %d voxels lay outside that window.", *window, clipped)
        picture = output.resolve().with_name(f"{output.resolve().name}.preview.png")
        if options.preview:
            try:
                with staged(picture, options.overwrite or (picture.is_file() and is_our_png(picture))) as partial:
                    preview.save(partial)
            except LfbpError as error:  # the volume is safe, and matters more
                log.warning("No preview was written: %s", error)
        log.info("Wrote %s.", output)

    def run(self, output: Path, options: OutputOptions) -> None:
        self.check_output(output, options)
        budget, size = budget_bytes(options.memory), self.info(options, None).size
        if reason := self.why_not_in_pieces:
            check_whole(self.geometry, budget, self.model_bytes, reason)
            check_space(output, size)
            self.announce()
            volume = self.in_memory()
            self.write(output, options, iter(volume), volume.__getitem__)
            return
        with scratch_folder(output) as scratch:
            work, slab = self.slab_work(budget, scratch)
            streaming = slab == self.geometry.volume.shape[0]
            check_space(output, size + sum(store.size for store in work.stores(streaming)))
            self.announce()
            work.prepare(streaming)
            if streaming:
                volume = work.whole()
                self.write(output, options, iter(volume), volume.__getitem__)
            else:
                log.info("To fit the memory budget, slabs of %d slices are made in turn.", slab)
                self.write(output, options, work.slices(), lambda index: work.slab(slice(index, index + 1))[0])


@contextmanager
def scratch_folder(output: Path) -> Iterator[Path]:
    """Beside the output, since the system's temporary folder is often small, or is itself in memory."""
    folder = partial_name(output.resolve())
    try:
        folder.mkdir(parents=True)
        yield folder
    except OSError as error:
        raise LfbpError(f"Cannot write beside {output}: {error.strerror or error}.") from error
    finally:
        remove(folder)
