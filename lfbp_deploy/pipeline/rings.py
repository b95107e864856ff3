"""Ring removal after Vo, Atwood and Drakopoulos (2018), by Algotom: dead, wide and then narrow stripes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.vectors import origin_pixels, pixels_per_length
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.threads import chunks, parallel_map
from lfbp_core.truncation.silhouette import ReadViews
from lfbp_deploy.methods.steps.step import State, Step
from lfbp_deploy.methods.workspace.workspace import Workspace
from lfbp_deploy.pipeline.bad_pixels import repair

_DEVIATIONS, _SMOOTHED_VIEWS = 3.0, 10  # Algotom's defaults
_TWIN_WINDOW, _TWIN_STANDS_OUT = 7, 2.0  # the columns that are compared, and their RMS over the usual one


def _restlessness(sinogram: Float32, width: int) -> Float32:
    """How much each column varies from view to view, relative to its neighbours. A dead column hardly varies."""
    from scipy import ndimage  # which comes with Algotom

    flicker = np.abs(sinogram - ndimage.uniform_filter1d(sinogram, _SMOOTHED_VIEWS, axis=0)).sum(axis=0)
    usual = ndimage.median_filter(flicker, width)
    return np.asarray(flicker / np.where(usual > 0, usual, max(usual.mean(), 1e-30)))


def _axis_column(geometry: Geometry, row: int) -> float:
    """Where the rotation axis crosses a row of the detector, which may be rolled."""
    (own_row, column), (down, across) = origin_pixels(geometry)[0], pixels_per_length(geometry)[0, :, 2]
    return float(column + (row - own_row) * across / down if abs(down) > abs(across) else column)


def _has_twin(stripes: Float32, axis: float) -> Array:
    """Which columns' `stripes` appear again at the same distance on the other side of the axis.

    A round wall about the axis leaves such a pair, and a faulty pixel does not.
    """
    columns, window = np.arange(len(stripes)), np.ones(_TWIN_WINDOW)
    own = np.convolve(np.pad(stripes, 1), (0.25, 0.5, 0.25), "valid")
    other = np.interp(2 * axis - columns, columns, own, 0, 0)
    shared, energy = (
        np.convolve(np.pad(each, _TWIN_WINDOW // 2), window, "valid")
        for each in (own * other, (own**2 + other**2) / 2)
    )
    stands_out = shared > _TWIN_STANDS_OUT**2 * np.median(energy)
    return np.asarray(stands_out & (shared > energy / 2) & (np.abs(columns - axis) > _TWIN_WINDOW))


def ring_remover(geometry: Geometry, strength: float) -> Callable[[Float32, int], None]:
    """A function that takes the stripes out of line integrals (all views, some rows, columns), in place.

    It is also given the first of those rows. `strength` widens the filters, and lowers the threshold for a stripe.
    """
    try:
        from algotom.prep.removal import remove_large_stripe, remove_stripe_based_sorting
        from algotom.util.utility import detect_stripe
    except ImportError as error:
        raise LfbpError('--rings needs Algotom. In the lfbp folder, run: pip install ".[rings]"') from error
    # Algotom's defaults, 51 and 21, suit about 2000 columns.
    columns, deviations = geometry.detector_shape[1], max(1.5, _DEVIATIONS / strength)
    wide, narrow = (
        min(int(strength * max(least, round(size * columns / 2000))), max(least, columns // 2)) | 1
        for size, least in ((51, 21), (21, 7))
    )

    def without_dead_stripes(sinogram: Float32) -> Float32:
        """Algotom's own step fits a spline to the whole sinogram, whose cost grows as the square of the views."""
        odd = np.flatnonzero(
            np.convolve(detect_stripe(_restlessness(sinogram, wide), deviations), np.ones(3), "same")
        )
        bad = np.zeros(sinogram.shape, dtype=bool)
        bad[:, odd[(odd >= 2) & (odd < columns - 2)]] = True
        repaired = sinogram.copy()
        if bad[0].sum() < columns // 3:
            repair(repaired, bad)
        return repaired

    def remove(views: Float32, first_row: int) -> None:
        def clean(row: int) -> None:
            # It divides by local means, so it needs transmissions; scaled, they cannot underflow in any unit.
            scale = max(1.0, float(views[:, row].max()) / 5)
            sinogram = np.exp(-views[:, row] / scale)
            try:
                cleaned = remove_large_stripe(without_dead_stripes(sinogram), deviations, wide)
            except ValueError:  # its search for wide stripes needs noise, which a blank or clipped row lacks
                cleaned = sinogram
            cleaned = remove_stripe_based_sorting(cleaned, narrow)
            usable = np.isfinite(cleaned) & (cleaned > 0)
            stripes = np.zeros_like(sinogram)
            stripes[usable] = views[:, row][usable] + scale * np.log(cleaned[usable])
            stripes[:, _has_twin(stripes.mean(axis=0), _axis_column(geometry, first_row + row))] = 0
            views[:, row] -= stripes

        parallel_map(clean, range(views.shape[1]))

    return remove


@dataclass(frozen=True)
class RemoveRings(Step):
    """Stripe removal works on whole sinograms, so the views are stored first and then read row by row."""

    strength: float
    needs_every_view = True
    view_buffers = 2

    def apply(self, space: Workspace, state: State) -> None:
        height, views = state.views.shape[1], space.stored_views("Reading", state.views)
        state.views = cleaned = space.new(views.shape)

        def clean(rows: slice) -> None:
            sinograms = np.require(views[:, rows], requirements="O")
            ring_remover(space.geometry, self.strength)(sinograms, rows.start)
            cleaned[:, rows] = sinograms

        space.run("Removing rings", clean, chunks(height, space.plan.sinograms))


def read_whole(read: ReadViews, geometry: Geometry, rings: float) -> Float32:
    """Line integrals of every view, with rings removed if they have a strength."""
    views = read(np.arange(geometry.views))
    if rings:
        ring_remover(geometry, rings)(views, 0)
    return views
