"""What a scan reader hands over."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from lfbp_core.plugins.registry import Catalogue
from lfbp_core.support.arrays import Array
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.limits import check_scan_size


@dataclass(frozen=True, kw_only=True)
class Scan:
    """A scan on disk, read one view at a time.

    shape: (views, rows, columns).
    read_view: from a view's index to its `(rows, columns)` pixels as stored. Threads may call it at once.
        If it has a parameter `rows` too, lfbp passes a slice there when it needs only those.
        None for a header that came without its images.
    geometry: whichever geometry keys the files state.
    unit: "mm", if the lengths in `geometry` are known to be in millimetres. `--unit` then converts them.
    flat, dark: the mean open-beam and dark frames, `(rows, columns)`. Where flats were taken at several times,
        `flat` maps each set's place among the views to its mean. -0.5 is before the first view.
    air_level: the unattenuated intensity, where a header states it.
    energy, distance: the beam's energy in keV, and the millimetres from the object to the detector, if stated.
    magnification: for a source whose fan is so narrow that `geometry` has a parallel beam.
    parts, height: for one scan of several along a long part, how many there are, and the stage's height. A
        stage that rises shows a lower stretch of the part.
    assumptions: what the reader guessed or left out, in sentences for the user.
    doubts: the same, for what may well give a wrong image. They are shown as warnings. A `Finding` keeps
        its own code.
    gap: a sentence that says which view is lost, if one is. The scan is refused unless the user lists its angles.
    may_grow: one more view may follow, though the geometry is complete. `lfbp watch` waits for it.
    hints: the keys in `geometry` that are only roughly right, such as "detector.center". A measured value wins.
    files: the files that are read beside `view_files`, such as a header and flats. No output replaces one.
    view_files: each view's own file, in order. With them, `lfbp watch` starts while the scan still grows: it
        opens the scan again and again, and takes in the views that are new.
    close: frees what `read_view` holds open.
    """

    shape: tuple[int, int, int]
    read_view: Callable[[int], Array] | None
    geometry: Mapping[str, Any] = field(default_factory=dict)
    unit: str | None = None
    flat: Array | Mapping[float, Array] | None = None
    dark: Array | None = None
    air_level: float | None = None
    energy: float | None = None
    distance: float | None = None
    magnification: float = 1.0
    parts: int = 1
    height: float | None = None
    assumptions: Sequence[str] = ()
    doubts: Sequence[str] = ()
    gap: str = ""
    may_grow: bool = False
    hints: Collection[str] = ()
    files: Sequence[Path] = ()
    view_files: Sequence[Path] = ()
    close: Callable[[], None] = field(default_factory=lambda: lambda: None, repr=False)

    def __post_init__(self) -> None:
        check_scan_size(*self.shape, source="The scan")
        if self.view_files and len(self.view_files) != self.shape[0]:
            raise LfbpError(f"The reader names {len(self.view_files)} files for {self.shape[0]} views.")

    @property
    def reads_rows(self) -> bool:
        """This is asked of the function itself, so a plugin that wraps `read_view` is never bypassed."""
        if not (inspect.isfunction(self.read_view) or inspect.ismethod(self.read_view)):
            return False
        return "rows" in inspect.signature(self.read_view, follow_wrapped=False).parameters


class ScanReader(ABC):
    """Opens one family of scan files or folders. It must never change them."""

    name: ClassVar[str]
    priority: ClassVar[int] = 10
    """Of the readers that accept a path, the highest wins. Ours have 0 to 5."""

    @abstractmethod
    def accepts(self, path: Path) -> bool:
        """Whether `path` looks like ours. Keep it quick."""

    @abstractmethod
    def open(self, path: Path) -> Scan:
        """The scan, without reading its views. Raise `LfbpError` to say what is wrong with it."""


READERS: Catalogue[ScanReader] = Catalogue("lfbp_readers", "reader", ScanReader)
