"""What a recipe can say."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from lfbp_core.fbp.filters import Padding
from lfbp_core.support.schema import AnyCase, Number, Positive, Schema, Whole, resolve_path, validate

DEFAULT_SNR_DB = 25.0
USUAL_STEPS, MOST_SAMPLES = 300, 20_000
_MOST_PASSES = 32
NOISE_KEYS = {"snr_db", "photons", "noise"}
RIVAL_KEYS = (NOISE_KEYS, {"phantom", "pairs", "reference"})  # `data` takes one of each set
PHANTOM_KEYS = {"circles", "specimen", "samples", "blur"}
DISC_PHANTOMS = ("circles", "layers")
Count = Annotated[Whole, Field(ge=1, le=MOST_SAMPLES)]
Share = Annotated[Number, Field(gt=0, le=1)]
Correlation = Annotated[Number, Field(ge=0, le=0.9)]


def _absolute(name: str, info: ValidationInfo) -> str:
    return str(resolve_path(name, info.context).resolve())


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("give the least value first")
    return pair


class Circles(Schema):
    """For the phantoms `circles` and `layers`."""

    count: Annotated[tuple[Count, Count], AfterValidator(_ascending)] = (20, 40)  # per layer
    radius: Annotated[tuple[Share, Share], AfterValidator(_ascending)] = (0.0125, 0.0625)  # of the width
    thickness: Share = 0.2  # of the depth


class MeasuredNoise(Schema):
    """Gaussian noise with a variance of `sigma^2 * exp(growth * line integral)`."""

    sigma: Annotated[Number, Field(ge=0)]
    growth: Annotated[Number, Field(ge=0)] = 0.0
    correlation: tuple[Correlation, Correlation] = (0.0, 0.0)  # with the next row, and the next column


class Specimen(Schema):
    """The scale of the objects that `parts` and `mixed` imitate."""

    radius: Positive | None = None  # from the axis, in length units
    peak: Positive | None = None  # the largest line integral
    spectrum: tuple[Number, ...] | None = None  # log power of the views in octave bands, finest first
    overhang: tuple[bool, bool] | None = None  # whether it reaches past the volume: sideways, and along the axis


class Data(Schema):
    phantom: Annotated[Literal["parts", "mixed", "circles", "layers"], AnyCase] = "parts"
    circles: Circles = Field(default_factory=Circles)
    specimen: Specimen = Field(default_factory=Specimen)
    samples: Count = 32
    blur: Annotated[Number, Field(ge=0, le=20)] | None = None  # the detector's, as a Gaussian's width in pixels
    pairs: Annotated[str, AfterValidator(_absolute)] | None = None
    reference: dict[str, Any] | None = None  # written by `lfbp train --reference`
    validation: Annotated[Number, Field(gt=0, lt=1)] = 0.15
    snr_db: Annotated[Number, Field(ge=-20, le=200)] | None = None
    photons: Annotated[Number, Field(ge=1, le=1e12)] | None = None
    noise: MeasuredNoise | None = None

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        given = {key for key in self.model_fields_set if getattr(self, key) is not None}
        for rivals in RIVAL_KEYS:
            if len(given & rivals) > 1:
                raise ValueError(f"give only one of {' and '.join(sorted(given & rivals))}")
        if not self.simulated and (idle := given & PHANTOM_KEYS):
            raise ValueError(f"'{min(idle)}' applies only to phantoms")
        if "circles" in given and self.phantom not in DISC_PHANTOMS:
            raise ValueError("'circles' applies only to the phantoms 'circles' and 'layers'")
        return self

    @property
    def simulated(self) -> bool:
        return self.pairs is None and self.reference is None


def _count_of_passes(value: Any) -> int | str:
    text = str(value).strip().lower().removesuffix(".0")
    if text != "auto" and not (text.isdecimal() and int(text) <= _MOST_PASSES):
        raise ValueError(f"expected 'auto' or a whole number from 0 to {_MOST_PASSES}, not {str(value)[:60]}")
    return text if text == "auto" else int(text)


class Filter(Schema):
    sharing: Annotated[Literal["shared", "per_view"], AnyCase] = "shared"
    dimensions: Annotated[Literal["auto", 1, 2], AnyCase] = "auto"
    weights: Annotated[Literal["auto", "none", "smooth", "per_pixel"], AnyCase] = "auto"
    padding: Annotated[Padding, AnyCase] = "edge"
    smoothness: Annotated[Number, Field(ge=0)] = 1e-4
    passes: Annotated[int | Literal["auto"], BeforeValidator(_count_of_passes)] = 0
    nonnegative: bool = True
    edge_prior: bool = True
    denoise: bool = False

    @model_validator(mode="after")
    def _auto_has_its_priors(self) -> Self:
        if self.passes == "auto" and not (self.nonnegative and self.edge_prior):
            raise ValueError("'nonnegative' and 'edge_prior' can be turned off only with a number of passes")
        return self

    @property
    def unrolled(self) -> int:
        """The number of passes with filters of their own. It is 0 for `passes: auto`."""
        return 0 if self.passes == "auto" else self.passes


class Reduction(Schema):
    """By how much a proxy is smaller than the scan."""

    width: Annotated[Number, Field(ge=1)]  # the detector's sides, and the volume's in x and y
    path: Annotated[Number, Field(ge=1)]  # the voxels along a ray, and so the volume's depth
    views: Annotated[Number, Field(ge=1)]


class Training(Schema):
    steps: Annotated[Whole, Field(ge=0, le=10_000_000)] = USUAL_STEPS
    seed: Annotated[Whole, Field(ge=0)] = 0
    learning_rate: Positive = 0.1
    batch: Count | None = None
    reduction: Annotated[Literal["auto", "none", "always"] | Reduction, AnyCase] = "auto"


class Recipe(Schema):
    """All of a recipe but its geometry."""

    data: Data = Field(default_factory=Data)
    filter: Filter = Field(default_factory=Filter)
    training: Training = Field(default_factory=Training)

    def stored(self) -> dict[str, Any]:
        """Keys that give this recipe again, whatever the defaults are by then."""
        data = self.data
        idle = {"phantom", *PHANTOM_KEYS} if not data.simulated else set()
        idle |= {"circles"} if data.phantom not in DISC_PHANTOMS else set()
        keys = self.model_dump(mode="json", exclude_none=True, exclude={"data": idle})
        if data.simulated and not keys["data"].keys() & NOISE_KEYS:
            keys["data"]["snr_db"] = DEFAULT_SNR_DB
        return keys

    def completed(self) -> "Recipe":
        """This recipe as a run would give it back, with the default noise filled in."""
        return validate(Recipe, self.stored(), "The recipe")
