"""Takes a superseded volume out of the way of whoever picks volumes up. Nothing is deleted."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from lfbp_core.support.files import cause_of
from lfbp_core.support.journal import OLD, move_together
from lfbp_core.support.leftovers import finish_replacing, hidden_folder
from lfbp_core.support.locks import renaming_in
from lfbp_core.support.messages import log
from lfbp_core.support.staging import moves_of
from lfbp_deploy.formats.volumes.sidecar import SIDECAR
from lfbp_deploy.formats.writers.choosing import writer_for
from lfbp_deploy.formats.writers.notice import NOTICE, write_notice
from lfbp_deploy.formats.writers.pictures import PREVIEW

SUPERSEDED = "superseded"
ANALYSIS = ".analysis"  # the folder of its report, after the volume's name


def _move_away(volume: Path, doubts: Sequence[str]) -> Path:
    """It gets a folder of its own, since a header and its data have to keep their names."""
    folders = (volume.with_name(SUPERSEDED) / f"{volume.stem}-{number}" for number in count(1))
    folder = next(each for each in folders if not each.exists())
    names = [
        volume.name,
        *writer_for(volume).companions(volume),
        *(volume.name + each for each in (SIDECAR, PREVIEW, ANALYSIS)),
    ]
    notice = [volume.name + NOTICE]
    with hidden_folder(volume) as hidden, renaming_in(volume.parent):
        write_notice(hidden / volume.name, doubts)
        moves = moves_of(notice, hidden, folder) + moves_of(names, volume.parent, folder)
        move_together(moves + moves_of(notice, volume.parent, hidden / OLD), hidden)
    return folder


def withdraw(volume: Path, why: str, doubts: Sequence[str]) -> None:
    """`why` is a clause, and `doubts` are those that the volume had anyway."""
    finish_replacing(volume.parent)
    if not volume.exists():
        log.warning("%s is superseded, as %s. It is no longer there, so withdraw any copy yourself.", volume, why)
        return
    doubts = [f"It is superseded, as {why}.", *doubts]
    try:
        folder = _move_away(volume.resolve(), doubts)
    except OSError as error:  # on Windows, a viewer may hold it
        write_notice(volume, doubts)
        log.warning(
            "%s is superseded, as %s. It is marked, but cannot be moved: %s.", volume, why, cause_of(error, volume)
        )
    else:
        log.warning("%s is superseded, as %s. It is moved to %s.", volume, why, folder)
