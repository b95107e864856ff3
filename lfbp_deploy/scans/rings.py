"""Ring removal after Vo, Atwood and Drakopoulos (2018), by Algotom: dead, wide and then narrow stripes."""

from collections.abc import Callable

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32
from lfbp_core.support.threads import chunks, parallel_map
from lfbp_deploy.scans.bad_pixels import repair
from lfbp_deploy.steps.step import State, Step
from lfbp_deploy.workspace.workspace import Workspace

_DEVIATIONS, _SMOOTHED_VIEWS = 3.0, 10  # Algotom's defaults


def _restlessness(sinogram: Float32, width: int) -> Float32:
    """How much each column varies from view to view, relative to its neighbours. A dead column hardly varies."""
    from scipy import ndimage  # which comes with Algotom

    flicker = np.abs(sinogram - ndimage.uniform_filter1d(sinogram, _SMOOTHED_VIEWS, axis=0)).sum(axis=0)
    usual = ndimage.median_filter(flicker, width)
    return np.asarray(flicker / np.where(usual > 0, usual, max(usual.mean(), 1e-30)))


def ring_remover(columns: int) -> Callable[[Float32], None]:
    """A function that takes the stripes out of line integrals (all views, some rows, columns), in place."""
    try:
        from algotom.prep.removal import remove_large_stripe, remove_stripe_based_sorting
        from algotom.util.utility import detect_stripe
    except ImportError as error:
        raise LfbpError('--rings needs Algotom. In the lfbp folder, run: pip install ".[rings]"') from error
    # Algotom's defaults, 51 and 21, suit about 2000 columns.
    wide, narrow = (max(least, round(size * columns / 2000)) | 1 for size, least in ((51, 21), (21, 7)))

    def without_dead_stripes(sinogram: Float32) -> Float32:
        """Algotom's own step fits a spline to the whole sinogram, whose cost grows as the square of the views."""
        odd = np.flatnonzero(
            np.convolve(detect_stripe(_restlessness(sinogram, wide), _DEVIATIONS), np.ones(3), "same")
        )
        bad = np.zeros(sinogram.shape, dtype=bool)
        bad[:, odd[(odd >= 2) & (odd < columns - 2)]] = True
        repaired = sinogram.copy()
        if bad[0].sum() < columns // 3:
            repair(repaired, bad)
        return repaired

    def remove(views: Float32) -> None:
        def clean(row: int) -> None:
            # It divides by local means, so it needs transmissions; scaled, they cannot underflow in any unit.
            scale = max(1.0, float(views[:, row].max()) / 5)
            sinogram = np.exp(-views[:, row] / scale)
            try:
                cleaned = remove_large_stripe(without_dead_stripes(sinogram), _DEVIATIONS, wide)
            except ValueError:  # its search for wide stripes needs noise, which a blank or clipped row lacks
                cleaned = sinogram
            cleaned = remove_stripe_based_sorting(cleaned, narrow)
            usable = np.isfinite(cleaned) & (cleaned > 0)
            views[:, row][usable] = -scale * np.log(cleaned[usable])

        parallel_map(clean, range(views.shape[1]))

    return remove


class RemoveRings(Step):
    """Stripe removal works on whole sinograms, so the views are stored first and then read row by row."""

    needs_every_view = True
    view_buffers = 2

    def apply(self, space: Workspace, state: State) -> None:
        (_, height, width), views = state.views.shape, space.stored_views("Reading", state.views)
        state.views = cleaned = space.new(views.shape)

        def clean(rows: slice) -> None:
            ring_remover(width)(sinograms := np.require(views[:, rows], requirements="O"))
            cleaned[:, rows] = sinograms

        space.run("Removing rings", clean, chunks(height, space.plan.sinograms))
