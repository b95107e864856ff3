"""The folders that the page may reach. Every path from the page passes through here."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import lfbp_deploy
from lfbp_core import LfbpError
from lfbp_core.loading import files_named
from lfbp_deploy.apps.page.controls import page_options
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.options.groups import ScanOptions, check_keywords, options_from
from lfbp_deploy.options.plain import Settings, with_paths_renamed, without_defaults
from lfbp_deploy.pipeline.stacking import scans_at


class OutOfReach(LfbpError):
    pass


class Folders:
    def __init__(self, folders: Sequence[Path]) -> None:
        if missing := [folder for folder in folders if not folder.is_dir()]:
            raise LfbpError(f"{missing[0]} is not a folder.")
        self.roots = list(dict.fromkeys(folder.resolve() for folder in folders))
        self._as_given = [*self.roots, *(folder.absolute() for folder in folders)]

    def inside(self, name: Any) -> Path:
        """The path with its links followed. A relative one starts from the first folder."""
        if not isinstance(name, str | Path) or not name or "\0" in str(name):
            raise LfbpError("Choose a file or a folder.")
        # The name is checked before the disk is asked, since even looking at a network path contacts its host.
        path = Path(os.path.normpath(self.roots[0] / name))
        if any(map(path.is_relative_to, self._as_given)):
            real = Path(os.path.realpath(path))
            if any(map(real.is_relative_to, self.roots)):
                return real
        raise OutOfReach(f"{name} lies outside the folders that `lfbp gui` was started with.")

    def check(self, paths: Iterable[Path]) -> None:
        for path in paths:
            self.inside(path.absolute())

    def readable(self, name: Any) -> Path:
        """A scan, a model or a volume, none of whose parts is a link that leads out."""
        if (path := self.inside(name)).is_dir():
            parts = (Path(parent, each) for parent, folders, files in os.walk(path) for each in (*folders, *files))
        else:
            parts = (each for each in path.parent.glob("*") if each.name.startswith(f"{path.stem}."))
        self.check(part for part in parts if part.is_symlink())
        return path

    def writable(self, name: Any) -> Path:
        """Work in progress lies beside an output, so its folder must be in reach too."""
        if (path := self.inside(name)) in self.roots and not any(map(path.parent.is_relative_to, self.roots)):
            raise LfbpError(f"Choose a name within {path}.")
        return path

    def _named(self, name: str) -> str:
        path = self.readable(name)
        self.check(files_named(path))
        return str(path)

    def confined(self, settings: Settings) -> Settings:
        """Plain settings, once every file that they name is known to be in reach."""
        checked = with_paths_renamed(settings, self._named)
        for source in checked.get("match", {}).values():
            if isinstance(source, str):
                with_paths_renamed(lfbp_deploy.read_settings(source), self._named)
        return checked

    def settings(self, keywords: Any) -> Settings:
        """Those that the page has sent."""
        if not isinstance(keywords, Mapping):
            raise LfbpError("Settings are keywords with their values.")
        check_keywords(keywords, page_options())
        return self.confined(without_defaults(lfbp_deploy.read_settings(keywords)))

    def scans(self, names: Any) -> list[Path]:
        if not isinstance(names, list) or not names:
            raise LfbpError("Open a scan first.")
        return [self.readable(name) for name in names]

    def check_views(self, scans: Sequence[Path], settings: Settings) -> None:
        """A header or an HDF5 file can say that its views lie anywhere."""
        reading = options_from(settings, ScanOptions)
        for path in scans_at(scans, reading):
            with closing(open_stored(path, reading)) as stored:
                self.check([*stored.files, *stored.view_files])
