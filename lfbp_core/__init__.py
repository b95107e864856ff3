"""Geometry, backends and plugin hooks, shared by training and the scanner runtime."""

from typing import TYPE_CHECKING

from ._errors import LfbpError
from ._hooks import hookimpl
from ._lazy import lazy_exports

if TYPE_CHECKING:
    from ._backend import Backend, get_backend
    from ._geometry import Geometry, VolumeGrid
    from ._loading import load_geometry
    from ._scan import Scan, ScanReader
    from ._specs import Angles, GeometrySpec
else:
    __getattr__ = lazy_exports(
        __name__,
        _backend=["Backend", "get_backend"],
        _geometry=["Geometry", "VolumeGrid"],
        _loading=["load_geometry"],
        _scan=["Scan", "ScanReader"],
        _specs=["Angles", "GeometrySpec"],
    )

__all__ = [
    "Angles",
    "Backend",
    "Geometry",
    "GeometrySpec",
    "LfbpError",
    "Scan",
    "ScanReader",
    "VolumeGrid",
    "get_backend",
    "hookimpl",
    "load_geometry",
]
