"""Which writer an output's name asks for."""

import re
from contextlib import suppress
from pathlib import Path

from lfbp_core import LfbpError, VolumeWriter
from lfbp_core.formats.writer import WRITERS


def writer_for(path: Path) -> VolumeWriter:
    by_ending: dict[str, VolumeWriter] = {}
    for writer in WRITERS.values():  # ours come first, and keep their endings
        by_ending |= {ending.lower(): writer for ending in writer.endings if ending.lower() not in by_ending}
    if matches := [ending for ending in by_ending if ending and path.name.lower().endswith(ending)]:
        return by_ending[max(matches, key=len)]
    if path.suffix[1:2].isalpha():
        usual = ", ".join(writer.endings[0] for writer in WRITERS.values() if writer.endings)
        raise LfbpError(f"The ending of {path} names no format. Use {usual}, or no ending for a folder of slices.")
    return WRITERS.find("slices")


def stem_for(stem: str, ending: str) -> str:
    """`stem`, with `_` for what the format's header cannot hold, and for dots that would name another format."""
    try:
        writer_for(Path(f"volume{ending}")).companions(Path(stem + ending))
    except LfbpError:
        stem = re.sub(r"[^\w .+-]|^ |^(?=LIST)", "_", stem)
    with suppress(LfbpError):
        if writer_for(Path(stem + ending)) is writer_for(Path(f"volume{ending}")):
            return stem
    return stem.replace(".", "_")
