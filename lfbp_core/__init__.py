"""Geometry, backends and plugin hooks, shared by training and the scanner runtime."""

from typing import TYPE_CHECKING

from lfbp_core.plugins.hooks import hookimpl
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.lazy import lazy_exports

if TYPE_CHECKING:
    from lfbp_core.formats.reader import Scan, ScanReader
    from lfbp_core.geometry.building import load_geometry
    from lfbp_core.geometry.specs import Angles, GeometrySpec
    from lfbp_core.geometry.vectors import Geometry, VolumeGrid
    from lfbp_core.operators.backend import Backend, get_backend
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "operators.backend": ["Backend", "get_backend"],
            "geometry.vectors": ["Geometry", "VolumeGrid"],
            "geometry.building": ["load_geometry"],
            "formats.reader": ["Scan", "ScanReader"],
            "geometry.specs": ["Angles", "GeometrySpec"],
        },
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
