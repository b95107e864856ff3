"""The file that marks a doubtful volume in any file manager."""

from collections.abc import Sequence
from pathlib import Path

from lfbp_core.support.messages import printable
from lfbp_core.support.staging import staged

DOUBTFUL = "DOUBTFUL"


def write_notice(volume: Path, doubts: Sequence[str]) -> None:
    if doubts:
        lines = [f"{volume.name} may be wrong. Do not rely on it until someone has checked these warnings.", ""]
        with staged(volume.with_name(f"{volume.name}.{DOUBTFUL}.txt"), overwrite=True) as path:
            path.write_text(
                printable("\n".join([*lines, *(f"- {doubt}" for doubt in doubts), ""])), encoding="utf-8"
            )
