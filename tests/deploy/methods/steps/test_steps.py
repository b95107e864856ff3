"""Each step is written once, so any list of them gives the same image in memory and in scratch files."""

from dataclasses import replace

import numpy as np
import pytest

from lfbp_core import get_backend, load_geometry
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.keys import merge
from lfbp_core.model.primal_dual import Iteration, PrimalDual
from lfbp_core.truncation.detection import Truncation
from lfbp_core.truncation.padding import padded_grid
from lfbp_deploy import Reconstructor, reconstruct
from lfbp_deploy.methods.classical import nesterov_method, variation_method, windowed_fbp
from lfbp_deploy.methods.steps.fbp import (
    Clip,
    FilteredBackprojection,
    RebuildFromEdges,
    StoreImage,
    UnrolledIteration,
)
from lfbp_deploy.methods.steps.nesterov import Nesterov
from lfbp_deploy.methods.steps.preparation import CheckConsistency, PrepareViews
from lfbp_deploy.methods.steps.primal_dual import PrimalDualIterations
from lfbp_deploy.methods.steps.step import State
from lfbp_deploy.methods.stream import ViewStream
from lfbp_deploy.methods.workspace.plan import Plan
from lfbp_deploy.methods.workspace.workspace import Workspace
from support import CONE, FAN, LAMINOGRAPHY, cluster_that_loses_a_worker, cluttered_scan, relative_error, with_noise

EDGES = RebuildFromEdges({"threshold": 0.06, "floor": 0.005, "stiffness": 0.01, "gain": 1.0})
TV = PrimalDualIterations(PrimalDual(rounds=(Iteration(threshold=0.5),) * 3))
FIRST = [PrepareViews(), FilteredBackprojection("hann"), StoreImage()]
LISTS = {
    "fbp": [FilteredBackprojection("hann")],
    "passes": [*FIRST, EDGES, UnrolledIteration("hann", 0.1), Clip(), UnrolledIteration("hann", 0.3)],
    "tv": [PrepareViews(), StoreImage(), TV, CheckConsistency()],
    "nesterov": [PrepareViews(), StoreImage(), Nesterov(4, nonnegative=True)],
    "all in a row": [*FIRST, Nesterov(2, nonnegative=False), TV, EDGES, UnrolledIteration("hann", 0), TV, Clip()],
}


def _method(keys, steps):
    geometry = load_geometry(keys)
    return replace(
        windowed_fbp(geometry, classical_weights(geometry), "hann", cutoff=1.0, backend="cpu"), steps=steps
    )


@pytest.mark.parametrize("name", LISTS)
@pytest.mark.parametrize(
    ("keys", "size"),
    [(FAN, 12), (FAN, 40), (CONE, 5), (CONE, 22), (LAMINOGRAPHY, 20), (merge(CONE, {"detector.center": 9}), 8)],
    ids=["fan", "wide fan", "cone", "wide cone", "plate", "offset"],
)
def test_pieces_give_the_same_image_as_one_piece(tmp_path, keys, size, name):
    method = _method(keys, LISTS[name])
    views = with_noise(cluttered_scan(method.geometry, size), 35)
    weights = np.random.default_rng(0).uniform(0.5, 1, views.shape).astype(np.float32)
    padded, plan = method.padded_grid(views.__getitem__), Plan(group=7, batch=3, backprojected=4, slab=2, block=1)
    space = Workspace(padded, method.backend, method.filters, plan, tmp_path)
    in_pieces = method.apply(space, State(views, weights))[:]
    assert relative_error(in_pieces, method.run_on(padded, views, weights)) < 2e-4
    assert not list(tmp_path.iterdir())


def test_an_unrolled_iteration_follows_its_equation():
    method = _method(FAN, [*FIRST, UnrolledIteration("hann", 0.5), Clip(), UnrolledIteration("hann", 0.25)])
    views, fbp = cluttered_scan(method.geometry, 9), Reconstructor.classical(FAN, "hann").reconstruct

    def corrected(image):
        return image + fbp(views - get_backend("cpu").project(image, FAN))

    first = fbp(views)
    second = np.maximum(corrected(1.5 * first), 0)
    assert relative_error(method.run(views), corrected(second + 0.25 * (second - first))) < 1e-5


def test_steps_on_the_volume_alone_need_no_projector_and_still_stream():
    method = _method(CONE, [FilteredBackprojection("hann"), StoreImage(), Clip()])
    views, stream = cluttered_scan(method.geometry, 7), ViewStream(method)
    stream.add(range(24), views)
    assert not (method.projects or method.needs_every_view)
    np.testing.assert_allclose(
        stream.finish(), Reconstructor.classical(CONE, "hann").reconstruct(views).clip(0), atol=1e-6
    )


@pytest.mark.parametrize("name", ["tv", "nesterov"])
def test_rays_with_no_weight_do_not_spoil_the_image(name):
    geometry = load_geometry(FAN)
    method = (
        variation_method(geometry)
        if name == "tv"
        else nesterov_method(geometry, iterations=50, nonnegative=True, backend="cpu")
    )
    views = with_noise(cluttered_scan(geometry, 11), 40)
    spoiled, weights = views.copy(), np.ones_like(views)
    spoiled[::5, :, 22:25], weights[::5, :, 22:25] = 0, 0
    sound = method.run(views)
    assert relative_error(method.run(spoiled, weights), sound) < 0.25 * relative_error(method.run(spoiled), sound)


def test_nesterov_runs_within_a_small_budget_and_on_a_cluster_with_rings_and_an_exterior(tmp_path, caplog):
    zarr = pytest.importorskip("zarr")
    keys = merge(CONE, {"angles.count": 60, "detector.shape": [48, 64], "volume.shape": [36, 40, 40]})
    np.save(scan := tmp_path / "scan.npy", with_noise(cluttered_scan(load_geometry(keys), 40), 40))
    options = {"geometry": keys, "input": "attenuation", "method": "nesterov", "iterations": 3, "rings": True}
    caplog.set_level("INFO", "lfbp")
    whole = np.load(reconstruct(scan, tmp_path / "whole.npy", **options))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LFBP_THREADS", "1")
        assert (
            relative_error(np.load(reconstruct(scan, tmp_path / "tiles.npy", memory="7MB", **options)), whole)
            < 1e-4
        )
    assert "slabs of" in caplog.text
    caplog.clear()
    with cluster_that_loses_a_worker(tmp_path, lambda: "Reconstructing" in caplog.text) as address:
        reconstruct(scan, tmp_path / "shared.zarr", scheduler=address, memory="20MB", **options)
    assert relative_error(zarr.open_array(tmp_path / "shared.zarr/0")[:], whole) < 1e-4


def test_on_a_very_wide_plate_an_edges_error_stays_near_it():
    """A line whose weak side is dropped leaves a step that no even slice can have."""
    keys = merge(LAMINOGRAPHY, {"source_origin": 900, "source_detector": 1800, "detector.shape": [300, 300]})
    geometry = load_geometry(merge(keys, {"angles.count": 4, "volume.shape": [4, 240, 240]}))
    step, changes = RebuildFromEdges({"threshold": 0.05, "floor": 0.005, "stiffness": 2e-5, "gain": 1.0}), []
    for truncation in (Truncation(), Truncation(lateral=True)):
        padded = padded_grid(geometry, truncation)
        image = np.zeros(padded.geometry.volume.shape, np.float32)
        image[padded.crop][:, 100:140, 100:120] = np.linspace(1, 0, 20)
        step.apply(Workspace(padded, get_backend()), state := State(image, image=image.copy()))
        changes.append(np.abs(state.image[:] - image)[padded.crop][:, 120, 160:180].mean())
    assert changes[1] < 0.01 * changes[0]
