"""The user's choices. Each is stated once, here, and its flag, its Python keyword and its help follow from that.

Their values are plain, so that they can be stored or sent to another machine.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

from lfbp_core import LfbpError
from lfbp_core.plugins.registry import Catalogue
from lfbp_core.support.errors import suggest
from lfbp_deploy.options import forms
from lfbp_deploy.options.forms import Form, parse_box, parse_bytes, parse_crop, parse_heights, parse_raw, parse_skip

if TYPE_CHECKING:
    from lfbp_core.loading import GeometrySource


_STRONGEST_RINGS = 10


def _option(form: Form, text: str, default: Any = None, **details: Any) -> Any:
    """details: any `metavar`, `choices`, and a function to `parse` it, which checks it."""
    return field(default=default, metadata={"form": form, "help": text, **details})


def _switch(text: str, default: bool | None = False) -> Any:
    return _option(forms.SWITCH, text, default)


def _choice(text: str, *choices: str, default: str | None) -> Any:
    return _option(forms.NAME, f"{text} One of: {', '.join(choices)}.", default, choices=choices)


def flag_of(option: Field[Any]) -> str:
    return "--" + option.name.replace("_", "-")


def option(keyword: str, text: str, kind: type = float, default: Any = None) -> Field[Any]:
    """An option of a correction. `text` is its help, and `kind` is float, int, bool or str."""
    form = {float: forms.NUMBER, int: forms.WHOLE_NUMBER, bool: forms.SWITCH, str: forms.NAME}[kind]
    declared: Field[Any] = _option(form, text, bool(default) if kind is bool else default)
    declared.name = keyword
    declared.type = kind if kind is bool else kind | None
    return declared


class Extension:
    """What the options need to know of a correction."""

    name: ClassVar[str]
    options: ClassVar[Sequence[Field[Any]]] = ()
    """Each becomes a flag, a keyword, a settings key and a control on the page. Make them with `option`."""


CORRECTIONS: Catalogue[type[Extension]] = Catalogue("lfbp_corrections", "correction", Extension, of_classes=True)


def options_of_corrections() -> list[Field[Any]]:
    """One whose keyword is taken is left out, so that it cannot change what that keyword means."""
    taken = {each.name for group in (ScanOptions, MethodOptions, OutputOptions) for each in fields(group)}
    declared = {each.name: each for kind in reversed(CORRECTIONS.values()) for each in kind.options}
    return [each for name, each in declared.items() if name not in taken]


@dataclass(frozen=True)
class Options:
    title: ClassVar[str]

    @classmethod
    def built_in(cls) -> list[Field[Any]]:
        return [each for each in fields(cls) if each.metadata]

    @classmethod
    def declared(cls) -> list[Field[Any]]:
        """With those of plugins, which are loaded for that."""
        return cls.built_in()

    def as_keywords(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in self.built_in()}

    def __post_init__(self) -> None:
        for option in self.built_in():
            value = getattr(self, option.name)
            choices = option.metadata.get("choices")
            parse: Callable[[Any], object] | None = option.metadata.get("parse")
            if value is not None and choices and value not in choices:
                raise LfbpError(f"{flag_of(option)} cannot be '{value}'. {suggest(value, choices)}")
            if value is not None and parse:
                try:
                    parse(value)
                except (ValueError, OverflowError) as error:
                    raise LfbpError(f"{flag_of(option)} has a number that is far too large.") from error


@dataclass(frozen=True)
class ScanOptions(Options):
    """How to get from files to line integrals and their geometry.

    Left at None, `transpose`, `crop`, `bin` and `every` follow the model, and with no model they change nothing.
    """

    title = "Reading the scan"
    geometry: "GeometrySource | None" = _option(forms.GEOMETRY, "A geometry file, a scanner's header, or {keys}.")
    set: tuple[str, ...] = _option(forms.KEYS, "Change a geometry key, such as tilt=40. Repeatable.", ())
    unit: str | None = _choice(
        "The unit of length, by default mm.", "m", "cm", "mm", "um", "nm", "pixel", default=None
    )
    input: str = _choice("What the views hold.", "auto", "intensity", "attenuation", "inverted", default="auto")
    center: str | None = _option(
        forms.AUTO_OR_NUMBER,
        "The centre of rotation: a column, counted from 0 before binning. By default the scan's is checked.",
        metavar="auto|COLUMN",
    )
    heights: str | None = _option(
        forms.AUTO_OR_NUMBERS,
        "For stacked scans: the z of each, or auto to measure them. The default is the headers', or auto.",
        metavar="auto|Z,Z,...",
        parse=parse_heights,
    )
    transpose: bool | None = _switch(
        "Swap rows and columns, for a horizontal axis. The default is to detect it.", None
    )
    sinograms: bool | None = _switch("Each frame is a sinogram, not a view. The default is to detect it.", None)
    bin: int | None = _option(forms.WHOLE_NUMBER, "Average N x N pixels. The default is the model's, or 1.")
    every: int | None = _option(forms.WHOLE_NUMBER, "Use every N-th view. The default is the model's, or 1.")
    crop: str | None = _option(
        forms.RANGES,
        "Keep these, such as :,8:-8. The default is the model's.",
        metavar="ROWS,COLUMNS",
        parse=parse_crop,
    )
    skip: str | None = _option(
        forms.VIEWS, "Leave out views, counted from 0, such as 0,17,70:80.", parse=parse_skip
    )
    raw: str | None = _option(
        forms.RAW, "For views with no header: ROWSxCOLUMNS:uint16[:HEADER_BYTES].", parse=parse_raw
    )
    air: float | None = _option(forms.NUMBER, "The intensity with nothing in the beam.")
    flat: str | None = _option(forms.PATH, "Flat fields: images of the open beam.")
    dark: str | None = _option(forms.PATH_OR_LEVEL, "Dark fields, or the level with no beam.")
    rings: float = _option(
        forms.SWITCH_OR_NUMBER, "Remove fainter rings too. A strength may follow: 0.5 is gentler.", 0.0
    )
    beam_hardening: str | None = _option(
        forms.HARDENING,
        "Fit a correction of hardening and scatter, take one from a calibration or a model, or turn each line "
        "integral y into y + A y^2. The default is the geometry file's or the model's.",
    )
    paganin: float | None = _option(
        forms.NUMBER, "Retrieve the phase, for this delta/beta. The default is the model's.", metavar="RATIO"
    )
    energy: float | None = _option(forms.NUMBER, "For --paganin: the beam's energy.", metavar="KEV")
    distance: float | None = _option(forms.NUMBER, "For --paganin: from the object to the detector.", metavar="MM")
    keep_zingers: bool = _switch("Leave bright spots as they are.")
    keep_bad_pixels: bool = _switch("Leave dead, stuck and hot pixels as they are.")
    keep_blank_views: bool = _switch("Use views that seem to be blank or to lack the beam.")
    keep_borders: bool = _switch("Leave edge columns that seem to get no beam as they are.")
    keep_rings: bool = _switch("Leave even those rings that are plainly the detector's.")
    keep_odd_frames: bool = _switch("Use flats and darks that are unlike the others.")
    fill_starved: bool = _switch("Fill in rays that counted nothing, as if their pixels were dead.")
    average_flats: bool = _switch("Use the mean of all flats, and do not blend them from view to view.")
    trust_geometry: bool = _switch("Use the geometry as it is stated, and do not check it against the scan.")
    trust_flat: bool = _switch("Never check the flat field or the air level against the views.")
    for_corrections: dict[str, Any] = field(default_factory=dict)  # given values of the options that they declare

    @classmethod
    def declared(cls) -> list[Field[Any]]:
        return [*cls.built_in(), *options_of_corrections()]

    def as_keywords(self) -> dict[str, Any]:
        defaults = {each.name: each.default for each in options_of_corrections()}
        return super().as_keywords() | defaults | self.for_corrections

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(factor is not None and factor < 1 for factor in (self.bin, self.every)):
            raise LfbpError("--bin and --every must be 1 or more.")
        if self.air is not None and not 0 < self.air < float("inf"):
            raise LfbpError(f"--air is the intensity with nothing in the beam, so it cannot be {self.air}.")
        if self.center is not None and not re.fullmatch(r"auto|[-+]?(\d+\.?\d*|\.\d+)", self.center):
            raise LfbpError(f"--center is 'auto' or a column such as 295.5, not '{self.center}'.")
        if not 0 <= self.rings <= _STRONGEST_RINGS:
            raise LfbpError(
                f"--rings takes a strength from 0 to {_STRONGEST_RINGS}, such as 0.5, not {self.rings:g}."
            )
        if not 0 <= (self.paganin or 0) < float("inf"):
            raise LfbpError(f"--paganin takes the ratio delta/beta, such as 100, not {self.paganin}.")
        if any(each is not None and not 0 < each < float("inf") for each in (self.energy, self.distance)):
            raise LfbpError("--energy and --distance must be positive.")
        if self.air and self.flat:
            raise LfbpError("Give --air or --flat, not both.")
        if self.input == "attenuation" and (self.air or self.flat or self.dark):
            raise LfbpError(
                "--air, --flat and --dark correct intensities, so they cannot go with --input attenuation."
            )

    def as_given(self) -> Self:
        """For a quick look, which measures nothing unless --center auto asks for it."""
        return self if self.center == "auto" else replace(self, trust_geometry=True)

    @property
    def dark_level(self) -> float | None:
        """`--dark` as a number, unless a file has that name."""
        is_number = (
            self.dark and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", self.dark) and not Path(self.dark).exists()
        )
        return float(self.dark or 0) if is_number else None

    @property
    def hardening_file(self) -> Path | None:
        """`--beam-hardening` as a path, unless it is `auto`, a number or the keys of a curve."""
        given = self.beam_hardening
        is_file = given is not None and not re.fullmatch(
            r"auto|\{.*|(\d+\.?\d*|\.\d+)([eE]-\d+)?", given, re.DOTALL
        )
        return Path(given or "?") if is_file else None

    def _naming_paths(self) -> list[str]:
        names = ["geometry", "flat"]
        if self.dark_level is None:
            names.append("dark")
        if self.hardening_file:
            names.append("beam_hardening")
        return [name for name in names if isinstance(getattr(self, name), str)]

    def paths(self) -> list[Path]:
        """The files and folders that these options name."""
        return [Path(getattr(self, name)) for name in self._naming_paths()]

    def with_absolute_paths(self) -> Self:
        names = self._naming_paths()
        paths: dict[str, Any] = {name: str(Path(getattr(self, name)).resolve()) for name in names}
        return replace(self, **paths)


@dataclass(frozen=True)
class MethodOptions(Options):
    """How to get from line integrals to a volume."""

    title = "Method"
    model: str | None = _option(forms.PATH, "A model folder from `lfbp export`.")
    method: str = _choice("FBP, total variation or least squares.", "fbp", "tv", "nesterov", default="fbp")
    filter: str | None = _option(forms.NAME, "ram-lak (the default), shepp-logan, cosine, hamming or hann.")
    cutoff: float | None = _option(forms.NUMBER, "The window's cut-off, as a share of the Nyquist frequency.")
    denoise: bool = _switch("Remove noise with the network that comes with lfbp.")
    strength: float | None = _option(
        forms.NUMBER, "For tv or a denoiser: lower keeps more flaws, and higher is smoother."
    )
    iterations: int | None = _option(forms.WHOLE_NUMBER, "By default 50 for nesterov, and as many as tv needs.")
    nonnegative: bool = _switch("For nesterov: allow no negative voxel.")
    metal: bool = _switch("Reduce the artefacts of dense inserts in a light part.")
    plate: bool | None = _switch("For iterations: the object is a plate within the volume's depth.", None)
    truncation: str = _choice(
        "For iterations: where the object reaches past the volume.",
        "auto",
        "none",
        "lateral",
        "axial",
        "both",
        default="auto",
    )
    box: str | None = _option(
        forms.RANGES,
        "Make only these voxels, such as 40:44 or :,100:200,300:400.",
        metavar="Z,Y,X",
        parse=parse_box,
    )
    backend: str = _option(forms.NAME, "auto, cpu, fast, gridding, astra, tomosipo, or a plugin's.", "auto")
    provider: str = _option(forms.NAME, "Where the model filters: auto, cpu, cuda or directml.", "auto")
    allow_drift: bool = _switch("Use the model even far from the geometry that it was trained for.")
    skip_corners: bool = _switch("Leave 0 outside the cylinder that the scan measures from all sides.")

    def __post_init__(self) -> None:
        super().__post_init__()
        windowed = self.filter is not None or self.cutoff is not None
        iterative = self.method != "fbp"
        if sum([self.model is not None or self.denoise, windowed, iterative]) > 1:
            raise LfbpError(
                "Choose one of --model, --denoise, --filter (with --cutoff) and --method nesterov or tv."
            )
        if not iterative and (self.iterations is not None or self.nonnegative):
            raise LfbpError("--iterations and --nonnegative go with --method nesterov or tv.")
        if self.strength is not None and self.method != "tv" and self.model is None and not self.denoise:
            raise LfbpError(
                "--strength goes with --denoise, --method tv, or a model that was trained with --denoise."
            )


@dataclass(frozen=True)
class OutputOptions(Options):
    """How the volume is made and written."""

    title = "Output"
    dtype: str = _choice("The voxels' type.", "float32", "uint16", default="float32")
    window: tuple[float, float] | None = _option(forms.PAIR, "For uint16: the values that become 0 and 65535.")
    component_name: str | None = _option(forms.TEXT, "The part's name, for DICONDE and the provenance.")
    component_number: str | None = _option(forms.TEXT, "The part's number, likewise.")
    preview: bool = _switch("Write a PNG of the middle planes beside the volume.", True)
    memory: str | None = _option(forms.SIZE, "Such as 2GB. The default is half of what is free.", parse=parse_bytes)
    scheduler: str | None = _option(forms.ADDRESS, "Run on a Dask cluster, into Zarr.")
    overwrite: bool = _switch("Replace the output if it exists.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window and (
            self.dtype != "uint16" or not -float("inf") < self.window[0] < self.window[1] < float("inf")
        ):
            raise LfbpError("--window takes the lowest and then the highest value, and goes with --dtype uint16.")
        for flag, text in (
            ("--component-name", self.component_name),
            ("--component-number", self.component_number),
        ):
            if text and (
                len(text.encode(errors="replace")) > 64 or not text.isprintable() or set(text) & set("\\^=")
            ):
                raise LfbpError(f"{flag} has to suit DICOM: at most 64 bytes, and none of \\ ^ =.")


VOLUME_FILE_OPTIONS = (
    "dtype",
    "window",
    "component_name",
    "component_number",
    "preview",
    "scheduler",
)  # of no use where no volume is written
Group = TypeVar("Group", bound=Options)


def all_options() -> dict[str, Field[Any]]:
    return {each.name: each for group in (ScanOptions, MethodOptions, OutputOptions) for each in group.declared()}


def keywords_of(*groups: type[Options], without: Collection[str] = ()) -> list[str]:
    return [each.name for group in groups for each in group.declared() if each.name not in without]


def check_keywords(keywords: Collection[str], known: Collection[str]) -> None:
    if unknown := set(keywords) - set(known):
        raise LfbpError(f"There is no keyword '{min(unknown)}'. {suggest(min(unknown), known)}")


def options_from(keywords: Mapping[str, Any], group: type[Group]) -> Group:
    """The `group` that its own keywords make. None stands for the default."""
    values: dict[str, Any] = {}
    for each in group.declared():
        given = keywords.get(each.name)
        form = each.metadata["form"]
        if given is None:
            continue
        try:
            value = form.convert(given)
        except (TypeError, ValueError, OverflowError) as error:
            raise LfbpError(f"`{each.name}` takes {form.words}, not {str(given)[:60]!r}.") from error
        if each.name in group.__dataclass_fields__:
            values[each.name] = value
        elif value != each.default:
            values.setdefault("for_corrections", {})[each.name] = value
    return group(**values)
