"""The views that are left out of a scan: those that `--skip` names, and blank ones."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import compress, groupby

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32, Indices, spread_evenly
from lfbp_deploy.formats.readers.frames import block_means
from lfbp_deploy.options.forms import parse_skip
from lfbp_deploy.pipeline.blanks import blank_views
from lfbp_deploy.pipeline.correction import Correction, of_kind
from lfbp_deploy.pipeline.corrections.dark_field import DarkField
from lfbp_deploy.pipeline.corrections.flat_field import FlatField
from lfbp_deploy.pipeline.view import Region

_SAMPLED_VIEWS = (4, 9)  # the least and the most
_SAMPLED_PIXELS = 2**24


def skipped_views(skip: str | None, stored_views: int, every: int) -> Indices:
    """The views that `--skip` names, counted among those that `--every` chooses."""
    wanted = np.ones(stored_views, dtype=bool)
    for run in parse_skip(skip) if skip else ():
        if run.stop > len(wanted):
            raise LfbpError(f"--skip names view {run.stop - 1}, but the views run from 0 to {len(wanted) - 1}.")
        wanted[run.start : run.stop] = False
    if not wanted[::every].any():
        raise LfbpError("--skip leaves no view.")
    return np.flatnonzero(~wanted[::every])


def as_skip_ranges(views: Iterable[int], step: int) -> str:
    """Stored views' indices in the form that `--skip` takes. Those that are `step` apart make one range."""
    runs = [
        [view for _, view in run] for _, run in groupby(enumerate(views), lambda pair: pair[1] - step * pair[0])
    ]
    return ",".join(f"{run[0]}:{run[-1] + 1}" if len(run) > 1 else str(run[0]) for run in runs)


def sample_frames(read: Callable[[int], Array], indices: Sequence[int], pixels: int) -> dict[int, Array]:
    """A few of the stored views with these `indices`, which are in order of angle. Blank ones are left out."""
    count = int(np.clip(_SAMPLED_PIXELS // pixels, *_SAMPLED_VIEWS))
    frames = {index: read(index) for index in indices[spread_evenly(len(indices), count)]}
    find = partial(blank_views, np.stack([block_means(frame) for frame in frames.values()]), np.arange(len(frames)))
    blank = find(intensity=True, own_air=True) | find(intensity=False, own_air=True)
    return frames if blank.all() else dict(compress(frames.items(), ~blank))


def as_transmissions(summaries: Float32, corrections: Sequence[Correction], region: Region) -> Float32:
    """From the block means (views, blocks) of that region of stored intensities. Unlit blocks are left out."""
    dark_field = of_kind(DarkField, corrections)
    flat_field = of_kind(FlatField, corrections)
    signal = summaries - block_means(dark_field.dark[region]) if dark_field else summaries
    if flat_field is None:
        return signal
    response = block_means(np.where(flat_field.dead[region], 0, flat_field.responses[0][region]))
    lit = response > 0.1 * response.max()
    return signal[:, lit] / response[lit] if lit.any() else summaries
