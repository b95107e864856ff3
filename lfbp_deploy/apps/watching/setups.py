"""Which settings the watcher uses for which scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self

from lfbp_core import LfbpError, get_backend
from lfbp_core.support.messages import Finding, is_accepted
from lfbp_deploy.analysis.pores.limits import read_limits
from lfbp_deploy.apps.settings.ranking import outranked, settings_of_pattern
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.formats.writers.choosing import writer_for
from lfbp_deploy.options.groups import MethodOptions, OutputOptions, ScanOptions, options_from
from lfbp_deploy.options.plain import as_matches, plain_settings
from lfbp_deploy.pipeline.geometry import parse_settings, values_of_file


def _analysis_of(keywords: Mapping[str, Any]) -> dict[str, Any] | None:
    limits, balls = keywords.get("limits"), bool(keywords.get("balls"))
    if limits:
        read_limits(Path(limits), balls=balls)
    return {"limits": limits, "balls": balls} if limits or balls or keywords.get("analyze") else None


@dataclass(frozen=True)
class Setup:
    """ending: of the volumes' names. accepted: the codes or some words of findings that mark no volume.

    analysis: the keywords of `analyze`, if each volume is to be analysed.
    """

    reading: ScanOptions
    choice: MethodChoice
    options: OutputOptions
    ending: str = ".tif"
    accepted: Sequence[str] = ()
    analysis: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Mistakes that would fail every scan are found now, while someone is still watching."""
        form = str(keywords.get("format", "tif"))
        accepted = keywords.get("accept") or ()
        ending = "_slices" if form.lower() == "slices" else f".{form.lstrip('.')}"
        writer_for(Path(f"volume{ending}"))
        accepted = [accepted] if isinstance(accepted, str) else accepted
        if not isinstance(accepted, list | tuple) or not all(
            isinstance(text, str) and text.strip() for text in accepted
        ):
            raise LfbpError(
                "--accept takes the code of a warning, such as photon-starvation, or some of its words."
            )
        reading = options_from(keywords, ScanOptions)
        choice = MethodChoice(options_from(keywords, MethodOptions))
        get_backend(choice.options.backend)
        parse_settings(reading.set)
        values_of_file(reading)
        writing = options_from({**keywords, "overwrite": None, "scheduler": None}, OutputOptions)
        return cls(reading, choice, writing, ending, accepted, _analysis_of(keywords))

    def accepts(self, finding: Finding) -> bool:
        return is_accepted(finding, self.accepted)


def _parts_of(pattern: str) -> list[str]:
    """`castings/` stands for `castings/*`."""
    return [part or "*" for part in pattern.lower().replace("\\", "/").removeprefix("./").split("/")]


def _fits(names: Sequence[str], patterns: Sequence[str]) -> bool:
    return len(names) == len(patterns) and all(map(fnmatchcase, map(str.lower, names), patterns))


class Setups:
    """The first pattern that fits a scan has its settings laid over the general ones."""

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        general = {key: value for key, value in keywords.items() if key != "match"}
        self._general = Setup.of(general)
        self._matches = list[tuple[list[str], Setup]]()
        for pattern, source in as_matches(keywords.get("match") or {}).items():
            try:
                setup = Setup.of(outranked(plain_settings(general), settings_of_pattern(source)))
            except LfbpError as error:
                raise LfbpError(f"For '{pattern}': {error}") from error
            self._matches.append((_parts_of(pattern), setup))

    def holds_scans(self, folder: Path) -> bool:
        """Whether a pattern makes this subfolder a folder of scans. Paths here start from the watched folder."""
        depth = len(folder.parts)
        return any(len(parts) > depth and _fits(folder.parts, parts[:depth]) for parts, _ in self._matches)

    def for_scan(self, scan: Path) -> Setup:
        fitting = (
            setup for parts, setup in self._matches if _fits(scan.parts if parts[1:] else [scan.name], parts)
        )
        return next(fitting, self._general)
