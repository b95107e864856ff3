"""Tells, after Ctrl-C, whether it came too late to stop a command's results from taking their place."""

from pathlib import Path


def _identity(path: Path) -> int | None:
    """A file that is renamed into place has another number than the one that it replaces."""
    try:
        return path.stat().st_ino
    except (OSError, ValueError):
        return None


class Results:
    """The files and folders that a command writes in one piece."""

    def __init__(self) -> None:
        self._before: dict[Path, int | None] = {}

    def expect(self, path: Path) -> None:
        self._before[path] = _identity(path)

    @property
    def written(self) -> list[Path]:
        return [path for path, before in self._before.items() if _identity(path) not in (None, before)]

    @property
    def is_complete(self) -> bool:
        return 0 < len(self.written) == len(self._before)
