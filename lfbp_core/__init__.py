"""Geometry, backends and plugin hooks, shared by training and the scanner runtime."""

import os
from typing import TYPE_CHECKING

from lfbp_core.plugins.hooks import hookimpl
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.lazy import lazy_exports
from lfbp_core.support.messages import Finding

# onnxruntime reports to Microsoft unless this is set when it loads. Every part of lfbp imports this package first.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

if TYPE_CHECKING:
    from lfbp_core.formats.reader import Scan, ScanReader
    from lfbp_core.formats.writer import VolumeInfo, VolumeWriter
    from lfbp_core.geometry.specs import Angles, GeometrySpec
    from lfbp_core.geometry.vectors import Geometry, VolumeGrid
    from lfbp_core.loading import load_geometry
    from lfbp_core.operators.backend import Backend, get_backend
    from lfbp_core.operators.cuda import CudaBackend
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "formats.reader": ["Scan", "ScanReader"],
            "formats.writer": ["VolumeInfo", "VolumeWriter"],
            "geometry.specs": ["Angles", "GeometrySpec"],
            "geometry.vectors": ["Geometry", "VolumeGrid"],
            "loading": ["load_geometry"],
            "operators.backend": ["Backend", "get_backend"],
            "operators.cuda": ["CudaBackend"],
        },
    )

__all__ = [
    "Angles",
    "Backend",
    "CudaBackend",
    "Finding",
    "Geometry",
    "GeometrySpec",
    "LfbpError",
    "Scan",
    "ScanReader",
    "VolumeGrid",
    "VolumeInfo",
    "VolumeWriter",
    "get_backend",
    "hookimpl",
    "load_geometry",
]
