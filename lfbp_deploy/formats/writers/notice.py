"""The file that marks a doubtful volume in any file manager."""

from collections.abc import Sequence
from pathlib import Path

from lfbp_core.support.messages import printable

DOUBTFUL = "DOUBTFUL"
NOTICE = f".{DOUBTFUL}.txt"


def write_notice(volume: Path, doubts: Sequence[str]) -> None:
    heading = f"{volume.name} may be wrong. Do not rely on it until someone has checked these warnings."
    lines = [heading, "", *(f"- {doubt}" for doubt in doubts), ""]
    volume.with_name(volume.name + NOTICE).write_text(printable("\n".join(lines)), encoding="utf-8")
