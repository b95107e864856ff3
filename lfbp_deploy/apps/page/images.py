"""Images for the page, which applies the grey window itself."""

import json
from typing import Any

import numpy as np
from flask import Response

from lfbp_core.support.arrays import Float32
from lfbp_deploy.apps.page.wording import worded
from lfbp_deploy.formats.writers.contrast import contrast_of


def image_response(image: Float32, **facts: Any) -> Response:
    """Four bytes with the length of a JSON header, that header, and the pixels as little-endian float32."""
    contrast = contrast_of([np.nan_to_num(image, posinf=0, neginf=0)])
    header = json.dumps(
        {"rows": image.shape[0], "columns": image.shape[1], "contrast": contrast, **worded(facts)}
    ).encode()
    header += b" " * (-len(header) % 4)
    body = len(header).to_bytes(4, "little") + header + np.ascontiguousarray(image, "<f4").tobytes()
    return Response(body, mimetype="application/octet-stream")
