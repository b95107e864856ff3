"""The values in a request's JSON, each checked against its type."""

from functools import cache
from typing import Annotated, Any, Literal

from flask import request
from pydantic import Field, TypeAdapter, ValidationError
from werkzeug.exceptions import BadRequest

from lfbp_core.support.limits import check_nesting

Index = Annotated[int, Field(ge=-(2**31), lt=2**31)]
Axis = Literal["z", "y", "x"]
Region = Annotated[list[Index], Field(min_length=4, max_length=4)]  # top, left, bottom and right
_adapter = cache(TypeAdapter)


class Taken(Exception):
    """An output exists, so the operator has to decide. The argument is its path."""


def check_body() -> None:
    """Before each request."""
    if request.method == "POST" and request.content_length:
        try:
            check_nesting(request.json, "The request")
        except RecursionError:
            raise BadRequest("The request is nested too deeply.") from None


def sent(name: str, kind: Any = object) -> Any:
    """The value of that name. One that is missing counts as null."""
    if not isinstance(request.json, dict):
        raise BadRequest("The request should be a JSON object.")
    try:
        return _adapter(kind).validate_python(request.json.get(name), strict=True)
    except ValidationError as error:
        raise BadRequest(f"The request's '{name}' is missing or malformed: {error.errors()[0]['msg']}.") from error
