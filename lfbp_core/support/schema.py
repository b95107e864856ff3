"""The base of every YAML schema, and validation errors in plain words."""

import os
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from lfbp_core.support.errors import LfbpError, suggest
from lfbp_core.support.yaml_files import lower_keys


def _refuse_booleans(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


_LONGEST_PATH = 4096
NO_FILES = Path("<none>")  # in place of a folder, where paths are not allowed
Number = Annotated[float, BeforeValidator(_refuse_booleans)]
Whole = Annotated[int, BeforeValidator(_refuse_booleans)]
Positive = Annotated[Number, Field(gt=0)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


class Schema(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def _from_shorthand(cls, value: Any, info: ValidationInfo) -> Any:
        return value

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, value: Any, info: ValidationInfo) -> Any:
        value = cls._from_shorthand(lower_keys(value) if isinstance(value, dict) else value, info)
        if isinstance(value, dict):
            known = {field.alias or name for name, field in cls.model_fields.items()}
            for key in value:
                if key not in known:
                    raise ValueError(f"unknown key '{key}'. {suggest(key, known)}")
        return value


Validated = TypeVar("Validated", bound=BaseModel)


def validate(schema: type[Validated], content: Any, source: str, folder: Path | None = None) -> Validated:
    """`content` as a `schema`. Paths in it are relative to `folder`; `source` is named in errors."""
    try:
        return schema.model_validate(content, context=folder)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"] if isinstance(part, str))
        if first["type"] == "missing" and isinstance(first["loc"][-1], str):
            raise LfbpError(f"{source}: '{key}' is missing.") from error
        message = first["msg"].removeprefix("Value error, ")
        if first["type"] == "model_type":
            message = "expected 'key: value' pairs"
        if first["type"] != "value_error":
            message += f" (found {str(first['input'])[:60]})"
        text = f"{source}: {key}: {message}" if key else f"{source}: {message}"
        raise LfbpError(text if text[-1] in ".?" else text + ".") from error


def resolve_path(name: str, folder: Path | None) -> Path:
    """A path from a YAML file in `folder`, written with either kind of slash."""
    if folder is NO_FILES:
        raise ValueError(f"a stored geometry cannot point to another file, such as '{name}'")
    if "\0" in name or len(name) > _LONGEST_PATH:
        raise LfbpError(f"'{name[:60]}' cannot be the name of a file.")
    folder = folder or Path()
    if os.path.exists(folder / name):  # noqa: PTH110
        return folder / name
    return folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111
