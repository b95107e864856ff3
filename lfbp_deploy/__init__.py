"""The scanner runtime: from a scanner's files to a volume, with a learned or a classical filter."""

from typing import TYPE_CHECKING

from lfbp_core.support.lazy import lazy_exports

if TYPE_CHECKING:
    from lfbp_deploy.api.files import calibrate, reconstruct, write_volume
    from lfbp_deploy.api.looking import inspect, sweep
    from lfbp_deploy.api.opening import OpenScan, open_scan
    from lfbp_deploy.api.previewing import Previewer, SlicePreview
    from lfbp_deploy.api.qualifying import qualify
    from lfbp_deploy.api.reconstructor import Reconstructor, nesterov, total_variation
    from lfbp_deploy.api.volumes import OpenVolume, open_volume
    from lfbp_deploy.api.watching import watch, watch_status
    from lfbp_deploy.listening import Cancelled, DataConsistency, Listener
    from lfbp_deploy.methods.stream import ViewStream
    from lfbp_deploy.page.serving import gui
    from lfbp_deploy.readers.folders import open_views
    from lfbp_deploy.readers.headers import Header, HeaderFacts, HeaderReader
    from lfbp_deploy.readers.listing import ViewListing, list_views
    from lfbp_deploy.settings.files import read_settings, write_settings
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "api.files": ["calibrate", "reconstruct", "write_volume"],
            "api.looking": ["inspect", "sweep"],
            "api.qualifying": ["qualify"],
            "api.previewing": ["Previewer", "SlicePreview"],
            "api.volumes": ["OpenVolume", "open_volume"],
            "api.watching": ["watch", "watch_status"],
            "page.serving": ["gui"],
            "settings.files": ["read_settings", "write_settings"],
            "api.opening": ["OpenScan", "open_scan"],
            "api.reconstructor": ["Reconstructor", "nesterov", "total_variation"],
            "listening": ["Cancelled", "DataConsistency", "Listener"],
            "methods.stream": ["ViewStream"],
            "readers.folders": ["open_views"],
            "readers.headers": ["Header", "HeaderFacts", "HeaderReader"],
            "readers.listing": ["ViewListing", "list_views"],
        },
    )

__all__ = [
    "Cancelled",
    "DataConsistency",
    "Header",
    "HeaderFacts",
    "HeaderReader",
    "Listener",
    "OpenScan",
    "OpenVolume",
    "Previewer",
    "Reconstructor",
    "SlicePreview",
    "ViewListing",
    "ViewStream",
    "calibrate",
    "gui",
    "inspect",
    "list_views",
    "nesterov",
    "open_scan",
    "open_views",
    "open_volume",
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
