"""The flat and dark fields that go with a scan: its own, or those that --flat and --dark name."""

from collections.abc import Mapping
from contextlib import closing
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.messages import Finding
from lfbp_deploy.formats.readers.frames import mean_frame, without_markers
from lfbp_deploy.formats.readers.images import SUFFIXES, check_view_shape
from lfbp_deploy.formats.readers.own_outputs import is_ours
from lfbp_deploy.formats.readers.raw import RAW_SUFFIXES, open_stored
from lfbp_deploy.options.groups import ScanOptions


def reference_files(options: ScanOptions) -> list[Path]:
    """The images in any folder that `--flat` or `--dark` names."""
    folders = [Path(name) for name in (options.flat, options.dark) if name and Path(name).is_dir()]
    paths = (path for folder in folders for path in folder.rglob("*"))
    return [path for path in paths if path.suffix.lower() in (*SUFFIXES, *RAW_SUFFIXES) and not is_ours(path)]


def flat_sets(scan: Scan) -> Mapping[float, Array]:
    """The mean of each set of flats, by its place among the views."""
    if scan.flat is None or isinstance(scan.flat, Mapping):
        return scan.flat or {}
    return {0: scan.flat}


def _mean_flat(scan: Scan) -> Array | None:
    sets = list(flat_sets(scan).values())
    return np.mean(sets, axis=0) if sets else None


class ReferenceFrames:
    """They are read when they are first needed, and are transposed like the views. `remarks` gains any doubt."""

    def __init__(self, scan: Scan, options: ScanOptions, remarks: list[str]) -> None:
        self._scan = scan
        self._options = options
        self._remarks = remarks

    def _read(self, name: str, role: str) -> Array:
        """Another scan's own frames of that role, or else the mean of an image, a stack or a folder."""
        shape = self._scan.shape[1:]
        with closing(open_stored(Path(name), self._options)) as frames:
            own = _mean_flat(frames) if role == "flat" else frames.dark
            read = frames.read_view
            if own is not None:
                return check_view_shape(np.asarray(own), shape, name)
            if read is None:
                raise LfbpError(f"{name} holds no {role}s.")
            if "angles" in frames.geometry:
                text = f"{name} has no frames that are marked as {role}s, so its views are averaged for --{role}."
                self._remarks.append(Finding("views-as-reference", text))
            if frames.shape == (shape[0], 1, shape[1]):  # one image, which reads as a sinogram
                return np.concatenate([read(row) for row in range(shape[0])])
            named = [(partial(read, index), f"frame {index} of {name}") for index in range(frames.shape[0])]
            return mean_frame(named, shape, role, self._remarks, keep_odd=self._options.keep_odd_frames)

    def _like_a_view(self, frame: Array) -> Float32:
        if self._options.input == "inverted":  # flats and darks are saved by the same program
            assert self._scan.read_view
            frame = np.iinfo(self._scan.read_view(0).dtype).max - frame
        return without_markers(frame.T if self._options.transpose else frame)

    @cached_property
    def flats(self) -> dict[float, Float32]:
        """By their place among the stored views, in order."""
        sets = flat_sets(self._scan)
        if self._options.flat:
            sets = {0: self._read(self._options.flat, "flat")}
        elif self._options.air:
            sets = {}
        elif self._options.average_flats and sets:
            sets = {0: np.asarray(_mean_flat(self._scan))}
        return {place: self._like_a_view(sets[place]) for place in sorted(sets)}

    @cached_property
    def dark(self) -> Float32 | None:
        level = self._options.dark_level
        if level is not None:
            frame = np.full(self._scan.shape[1:], level, dtype=np.float32)
            return frame.T if self._options.transpose else frame
        dark = self._read(self._options.dark, "dark") if self._options.dark else self._scan.dark
        return None if dark is None else self._like_a_view(dark)

    @property
    def air(self) -> float | None:
        """The open beam's level, which a flag or the header may state in place of a flat field."""
        return self._options.air or self._scan.air_level
