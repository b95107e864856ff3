import math

import numpy as np
import pytest

from lfbp_core import load_geometry
from lfbp_deploy.engine.budget import plan_slabs


def _geometry(side, depth):
    detector, volume = {"shape": [side, side]}, {"shape": [depth, side, side]}
    return load_geometry({"kind": "parallel", "angles": {"count": 200}, "detector": detector, "volume": volume})


@pytest.mark.parametrize("on_gpu", [False, True])
def test_a_group_and_a_slab_fit_the_budget(monkeypatch, on_gpu):
    monkeypatch.setenv("LFBP_THREADS", "2")
    rng = np.random.default_rng(0)
    for side, depth in rng.integers((200, 1), 2500, (40, 2)).tolist():
        budget = int(4 * side**2 * math.exp(rng.uniform(4, 9)))
        plan = plan_slabs(_geometry(side, depth), budget, model_bytes=0, corrects_sinograms=False, on_gpu=on_gpu)
        assert min(plan.group, plan.slab) >= 1
        assert 4 * side**2 * (3 * plan.group + plan.slab) <= budget  # raw, filtered and the backend's layout


def test_large_views_come_in_large_groups_unless_that_would_cut_the_volume(monkeypatch):
    monkeypatch.setenv("LFBP_THREADS", "2")
    roomy, tight = (
        plan_slabs(_geometry(2000, 100), budget, model_bytes=0, corrects_sinograms=False)
        for budget in (8 * 10**9, 26 * 10**8)
    )
    assert (roomy.slab, tight.slab) == (100, 100)
    assert roomy.group > 4 * tight.group
