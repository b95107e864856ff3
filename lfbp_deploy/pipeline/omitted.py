"""The views that are left out of a scan: those that `--skip` names, and blank ones."""

from collections.abc import Callable, Iterable
from itertools import groupby

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32, Indices
from lfbp_deploy.options.forms import parse_skip
from lfbp_deploy.pipeline.blanks import blank_views, transmissions
from lfbp_deploy.pipeline.corrections import Correction, as_counts


def not_skipped(skip: str | None, stored_views: int, every: int) -> Indices:
    """The views that `--skip` leaves, counted among those that `--every` chooses."""
    wanted = np.ones(stored_views, dtype=bool)
    for run in parse_skip(skip) if skip else ():
        if run.stop > len(wanted):
            raise LfbpError(f"--skip names view {run.stop - 1}, but the views run from 0 to {len(wanted) - 1}.")
        wanted[run.start : run.stop] = False
    if not wanted[::every].any():
        raise LfbpError("--skip leaves no view.")
    return np.flatnonzero(wanted[::every])


def as_skip_ranges(views: Iterable[int], step: int) -> str:
    """Stored views' indices in the form that `--skip` takes. Those that are `step` apart make one range."""
    runs = [
        [view for _, view in run] for _, run in groupby(enumerate(views), lambda pair: pair[1] - step * pair[0])
    ]
    return ",".join(f"{run[0]}:{run[-1] + 1}" if len(run) > 1 else str(run[0]) for run in runs)


def find_blanks(glances: Float32, order: Indices, correction: Correction, any_frame: Callable[[], Array]) -> Array:
    """A flag for each blank view, from the block means (views, blocks) of the views as they are stored.

    order: the views by their angle.
    any_frame: reads a stored frame, whose type is needed to undo an inversion.
    """
    if correction.inverted:
        glances = as_counts(np.zeros(1, any_frame().dtype)) - glances
    if correction.intensity:
        flat, dark = (
            None if frame is None else frame[correction.region]
            for frame in (correction.flats[0] if correction.flats else None, correction.dark)
        )
        glances = transmissions(glances, flat, dark)
    return blank_views(glances, order, intensity=correction.intensity, own_air=correction.own_air)
