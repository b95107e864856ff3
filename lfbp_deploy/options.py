"""The user's choices, as plain values that can be stored or sent to another machine."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from lfbp_core.support.errors import LfbpError, suggest

if TYPE_CHECKING:
    from lfbp_core.loading import GeometrySource

_UNITS = {
    "": 1,
    "k": 10**3,
    "m": 10**6,
    "g": 10**9,
    "t": 10**12,
    "ki": 2**10,
    "mi": 2**20,
    "gi": 2**30,
    "ti": 2**40,
}


def _choose(flag: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise LfbpError(f"{flag} cannot be '{value}'. {suggest(value, choices)}")


@dataclass(frozen=True)
class ScanOptions:
    """How to get from files to line integrals and their geometry. Each field is the flag of that name.

    Left at None, `transpose`, `crop`, `bin` and `every` follow the model, and with no model they change nothing.
    """

    geometry: "GeometrySource | None" = None
    settings: tuple[str, ...] = ()
    input: str = "auto"
    center: str | None = None
    transpose: bool | None = None
    bin: int | None = None
    every: int | None = None
    air: float | None = None
    flat: str | None = None
    dark: str | None = None
    rings: bool = False
    crop: str | None = None
    skip: str | None = None
    raw: str | None = None
    keep_zingers: bool = False
    trust_flat: bool = False
    beam_hardening: str | None = None
    keep_bad_pixels: bool = False
    keep_blank_views: bool = False
    keep_borders: bool = False
    keep_odd_frames: bool = False
    fill_starved: bool = False
    average_flats: bool = False
    sinograms: bool | None = None

    def __post_init__(self) -> None:
        _choose("--input", self.input, ("auto", "intensity", "attenuation", "inverted"))
        for text, parse in ((self.crop, parse_crop), (self.skip, parse_skip), (self.raw, parse_raw)):
            if text is not None:
                parse(text)
        if any(factor is not None and factor < 1 for factor in (self.bin, self.every)):
            raise LfbpError("--bin and --every must be 1 or more.")
        if self.air is not None and not 0 < self.air < float("inf"):
            raise LfbpError(f"--air is the intensity with nothing in the beam, so it cannot be {self.air}.")
        if self.center is not None and not re.fullmatch(r"auto|[-+]?(\d+\.?\d*|\.\d+)", self.center):
            raise LfbpError(f"--center is 'auto' or a column such as 295.5, not '{self.center}'.")
        if self.beam_hardening is not None and not re.fullmatch(
            r"auto|(\d+\.?\d*|\.\d+)(e-\d+)?", self.beam_hardening
        ):
            raise LfbpError(f"--beam-hardening is 'auto' or a strength such as 0.05, not '{self.beam_hardening}'.")
        if self.air and self.flat:
            raise LfbpError("Give --air or --flat, not both.")
        if self.input == "attenuation" and (self.air or self.flat or self.dark):
            raise LfbpError(
                "--air, --flat and --dark correct intensities, so they cannot go with --input attenuation."
            )

    @property
    def dark_level(self) -> float | None:
        """`--dark` as a number, unless a file has that name."""
        is_number = (
            self.dark and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", self.dark) and not Path(self.dark).exists()
        )
        return float(self.dark or 0) if is_number else None

    def _naming_paths(self) -> list[str]:
        names = ("geometry", "flat", *["dark"] * (self.dark_level is None))
        return [name for name in names if isinstance(getattr(self, name), str)]

    def paths(self) -> list[Path]:
        """The files and folders that these options name."""
        return [Path(getattr(self, name)) for name in self._naming_paths()]

    def with_absolute_paths(self) -> Self:
        names = self._naming_paths()
        paths: dict[str, Any] = {name: str(Path(getattr(self, name)).resolve()) for name in names}
        return replace(self, **paths)


@dataclass(frozen=True)
class MethodOptions:
    """How to get from line integrals to a volume."""

    model: str | None = None
    method: str = "fbp"
    filter: str | None = None
    cutoff: float | None = None
    iterations: int | None = None
    nonnegative: bool = False
    backend: str = "auto"
    provider: str = "auto"
    allow_drift: bool = False
    box: str | None = None
    strength: float | None = None
    plate: bool | None = None
    truncation: str = "auto"

    def __post_init__(self) -> None:
        if self.box is not None:
            parse_box(self.box)
        _choose("--method", self.method, ("fbp", "nesterov", "tv"))
        _choose("--truncation", self.truncation, ("auto", "none", "lateral", "axial", "both"))
        windowed, iterative = self.filter is not None or self.cutoff is not None, self.method != "fbp"
        if sum([self.model is not None, windowed, iterative]) > 1:
            raise LfbpError("Choose one of --model, --filter (with --cutoff) and --method nesterov or tv.")
        if not iterative and (self.iterations is not None or self.nonnegative):
            raise LfbpError("--iterations and --nonnegative go with --method nesterov or tv.")
        if self.strength is not None and self.method != "tv":
            raise LfbpError("--strength goes with --method tv.")


@dataclass(frozen=True)
class OutputOptions:
    """How the volume is made and written."""

    dtype: str = "float32"
    window: tuple[float, float] | None = None
    unit: str | None = None
    preview: bool = True
    memory: str | None = None
    scheduler: str | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        _choose("--dtype", self.dtype, ("float32", "uint16"))
        _choose("--unit", self.unit or "mm", ("m", "cm", "mm", "um", "nm", "pixel"))
        if self.window and (
            self.dtype != "uint16" or not -float("inf") < self.window[0] < self.window[1] < float("inf")
        ):
            raise LfbpError("--window takes the lowest and then the highest value, and goes with --dtype uint16.")
        if self.memory is not None:
            parse_bytes(self.memory)


def parse_bytes(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([kmgt]i?)?b?", text.strip().lower())
    if not match:
        raise LfbpError(f"--memory takes a size such as 500MB or 2GB, not '{text}'.")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def parse_box(text: str) -> list[tuple[int | None, int | None]]:
    """The first voxel and the one past the last, along z, y and x. None stands for the volume's own end."""
    parts = [re.fullmatch(r"(\d*)(:(\d*))?", part.replace(" ", "")) for part in text.split(",")]
    if len(parts) > 3 or not all(part and part[0] for part in parts):
        raise LfbpError(
            f"--box takes ranges of voxels along z, y and x, such as 40:44 or :,100:200,300:400, not '{text}'."
        )
    ends = [(part[1], part[3] if part[2] else str(int(part[1]) + 1)) for part in parts if part]
    return [(int(first) if first else None, int(last) if last else None) for first, last in ends]


def parse_crop(text: str) -> tuple[slice, slice]:
    """The rows and the columns that are kept. A negative number counts from the far edge."""
    parts = [re.fullmatch(r"(-?\d+)?:(-?\d+)?", part.replace(" ", "")) for part in text.split(",")]
    if len(parts) > 2 or not all(parts):
        raise LfbpError(f"--crop takes the rows and the columns to keep, such as 100:900 or :,8:-8, not '{text}'.")
    kept = [slice(*(None if end is None else int(end) for end in part.groups())) for part in parts if part]
    return kept[0], kept[1] if len(kept) > 1 else slice(None)


def parse_skip(text: str) -> list[range]:
    parts = [re.fullmatch(r"(\d+)(?::(\d+))?", part.replace(" ", "")) for part in text.split(",")]
    runs = [range(int(part[1]), int(part[2] or int(part[1]) + 1)) for part in parts if part]
    if len(runs) < len(parts) or not all(runs):
        raise LfbpError(
            f"--skip takes views and ranges of views, counted from 0, such as 0,17,70:80, not '{text}'."
        )
    return runs


def parse_raw(text: str) -> tuple[int, int, str, int]:
    """Rows, columns, NumPy's name of the type, and the bytes before the pixels."""
    match = re.fullmatch(
        r"(\d+)x(\d+):(u?int(?:8|16|32)|float(?:32|64))([bl]e)?(?::(\d+))?", text.replace(" ", "").lower()
    )
    if not match:
        raise LfbpError(
            "--raw takes ROWSxCOLUMNS:TYPE, and then any bytes of header, such as 1024x2048:uint16 or "
            f"1024x2048:float32be:512, not '{text}'."
        )
    dtype = f"{'>' if match[4] == 'be' else '<'}{match[3][0]}{int(match[3].lstrip('uintfloa')) // 8}"
    return int(match[1]), int(match[2]), dtype, int(match[5] or 0)
