"""The settings that a volume's provenance records, from which it can be made again."""

from pathlib import Path

from lfbp_core.loading import inline_files, stated_keys
from lfbp_deploy.options.groups import MethodOptions, OutputOptions
from lfbp_deploy.options.plain import Settings, plain_settings, with_paths_renamed, without_defaults
from lfbp_deploy.pipeline.corrections.beam_hardening import as_keys
from lfbp_deploy.pipeline.prepared import PreparedScan

_OF_THIS_RUN = ("overwrite", "scheduler", "memory", "preview")  # they do not shape the volume


def recorded_settings(scan: PreparedScan, method: MethodOptions, writing: OutputOptions) -> Settings:
    """Geometry files and calibrations are read in, since they may be edited or lost later."""
    given = scan.asked.as_keywords() | method.as_keywords() | writing.as_keywords()
    if not scan.parts[1:]:  # one may have lain beside the scan
        given["geometry"] = scan.parts[0].options.geometry
    settings = without_defaults(
        plain_settings({key: value for key, value in given.items() if key not in _OF_THIS_RUN})
    )
    for keyword in settings.keys() & {"geometry", "set"}:
        value = settings[keyword]
        settings[keyword] = (
            (stated_keys(Path(value)) or value) if isinstance(value, str) else inline_files(value, None)
        )
    if scan.asked.hardening_file:
        settings["beam_hardening"] = as_keys(scan.parts[0].hardening)
    return with_paths_renamed(settings, lambda name: str(Path(name).resolve()))
