import numpy as np
import pytest

from lfbp_core import load_geometry
from lfbp_core.conformance import check_backend, check_geometry
from lfbp_cpu._backend import CpuBackend
from support import CONE


@pytest.mark.parametrize(
    "spoil",
    [
        lambda views: views[..., ::-1],
        lambda views: np.roll(views, 1, axis=-1),
        lambda views: views * 1.05,
        lambda views: views[:, ::-1],
        lambda views: views[[0] * len(views)],
    ],
    ids=["flipped", "shifted", "scaled", "views reversed", "batch ignored"],
)
def test_the_kit_catches_a_wrong_backend_even_at_a_loose_tolerance(spoil):
    class Wrong(CpuBackend):
        def add_backprojection(self, filtered, geometry, volumes):
            super().add_backprojection(np.ascontiguousarray(spoil(filtered)), geometry, volumes)

    with pytest.raises(AssertionError, match="is off by"):
        check_backend(Wrong(), tolerance=0.03)


def test_the_kit_catches_a_geometry_that_misses_the_volume():
    vectors = load_geometry(CONE).vectors.copy()
    vectors[5, 3:6] += 40 * vectors[5, 6:9]
    with pytest.raises(AssertionError, match="view 5"):
        check_geometry(
            {"kind": "vectors", "vectors": vectors, "detector": {"shape": [20, 32]}, "volume": CONE["volume"]}
        )
