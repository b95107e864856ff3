"""The scanner runtime: from a scanner's files to a volume, with a learned or a classical filter."""

from typing import TYPE_CHECKING

from lfbp_core.support.lazy import lazy_exports
from lfbp_core.support.listening import Cancelled, DataConsistency, Listener

if TYPE_CHECKING:
    from lfbp_deploy.apps.api.analyzing import analyze
    from lfbp_deploy.apps.api.files import calibrate, convert, reconstruct, write_volume
    from lfbp_deploy.apps.api.looking import inspect, sweep
    from lfbp_deploy.apps.api.opening import OpenScan, open_scan
    from lfbp_deploy.apps.api.previewing import Previewer, SlicePreview
    from lfbp_deploy.apps.api.qualifying import qualify
    from lfbp_deploy.apps.api.reconstructor import Reconstructor, nesterov, total_variation
    from lfbp_deploy.apps.api.watching import watch, watch_status
    from lfbp_deploy.apps.page.serving import gui
    from lfbp_deploy.apps.settings.files import read_settings, write_settings
    from lfbp_deploy.formats.readers.folders import open_views
    from lfbp_deploy.formats.readers.headers import Header, HeaderFacts, HeaderReader
    from lfbp_deploy.formats.readers.listing import ViewListing, list_views
    from lfbp_deploy.formats.volumes.opened import OpenVolume, open_volume
    from lfbp_deploy.methods.stream import ViewStream
    from lfbp_deploy.options.groups import option
    from lfbp_deploy.pipeline.correction import Needs, SinogramCorrection, ViewCorrection
    from lfbp_deploy.pipeline.evidence import Evidence
    from lfbp_deploy.pipeline.view import Upstream, View
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "apps.api.analyzing": ["analyze"],
            "apps.api.files": ["calibrate", "convert", "reconstruct", "write_volume"],
            "apps.api.looking": ["inspect", "sweep"],
            "apps.api.qualifying": ["qualify"],
            "apps.api.previewing": ["Previewer", "SlicePreview"],
            "formats.volumes.opened": ["OpenVolume", "open_volume"],
            "apps.api.watching": ["watch", "watch_status"],
            "apps.page.serving": ["gui"],
            "apps.settings.files": ["read_settings", "write_settings"],
            "apps.api.opening": ["OpenScan", "open_scan"],
            "apps.api.reconstructor": ["Reconstructor", "nesterov", "total_variation"],
            "methods.stream": ["ViewStream"],
            "options.groups": ["option"],
            "pipeline.correction": ["Needs", "SinogramCorrection", "ViewCorrection"],
            "pipeline.evidence": ["Evidence"],
            "pipeline.view": ["Upstream", "View"],
            "formats.readers.folders": ["open_views"],
            "formats.readers.headers": ["Header", "HeaderFacts", "HeaderReader"],
            "formats.readers.listing": ["ViewListing", "list_views"],
        },
    )

__all__ = [
    "Cancelled",
    "DataConsistency",
    "Evidence",
    "Header",
    "HeaderFacts",
    "HeaderReader",
    "Listener",
    "Needs",
    "OpenScan",
    "OpenVolume",
    "Previewer",
    "Reconstructor",
    "SinogramCorrection",
    "SlicePreview",
    "Upstream",
    "View",
    "ViewCorrection",
    "ViewListing",
    "ViewStream",
    "analyze",
    "calibrate",
    "convert",
    "gui",
    "inspect",
    "list_views",
    "nesterov",
    "open_scan",
    "open_views",
    "open_volume",
    "option",
    "qualify",
    "read_settings",
    "reconstruct",
    "sweep",
    "total_variation",
    "watch",
    "watch_status",
    "write_settings",
    "write_volume",
]
