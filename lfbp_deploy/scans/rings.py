"""Ring removal, by Algotom."""

from collections.abc import Callable

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32
from lfbp_core.support.threads import parallel_map


def ring_remover(columns: int) -> Callable[[Float32], None]:
    """A function that takes the stripes out of line integrals (all views, some rows, columns), in place."""
    try:
        from algotom.prep.removal import remove_all_stripe, remove_stripe_based_sorting
    except ImportError as error:
        raise LfbpError('--rings needs Algotom. In the lfbp folder, run: pip install ".[rings]"') from error
    # Algotom's defaults, 51 and 21, suit about 2000 columns.
    wide, narrow = (max(least, round(size * columns / 2000)) | 1 for size, least in ((51, 21), (21, 7)))

    def remove(views: Float32) -> None:
        def clean(row: int) -> None:
            # It divides by local means, so it needs transmissions; scaled, they cannot underflow in any unit.
            scale = max(1.0, float(views[:, row].max()) / 5)
            sinogram = np.exp(-views[:, row] / scale)
            try:
                cleaned = remove_all_stripe(sinogram, la_size=wide, sm_size=narrow)
            except ValueError:  # its search for wide stripes needs noise, which a blank or clipped row lacks
                cleaned = remove_stripe_based_sorting(sinogram, narrow)
            usable = np.isfinite(cleaned) & (cleaned > 0)
            views[:, row][usable] = -scale * np.log(cleaned[usable])

        parallel_map(clean, range(views.shape[1]))

    return remove
