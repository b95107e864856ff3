import dataclasses

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lfbp_train
from lfbp_core import LfbpError, get_backend, load_geometry
from lfbp_core.fbp.filters import symmetrise
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from lfbp_train.exporting.graph import write_graph
from lfbp_train.network.learned_filter import BakedFilter, LearnedFilter
from lfbp_train.network.unrolled import Network
from lfbp_train.training.run_folder import read_run
from support import CONE, FAN, cluttered_scan, relative_error

_ROLLED = merge(CONE, {"detector.roll": 35})
_ELLIPSE = {**FAN, "kind": "elliptical", "source_origin": [60, 140], "source_detector": [120, 280]}


def _pad(views, axis, padded, padding):
    count = views.shape[axis]
    after = (count + padded) // 2 - count
    widths = [(0, 0)] * 3
    widths[axis] = (padded - count - after, after)
    return np.roll(np.pad(views, widths, "edge" if padding == "edge" else "constant"), -widths[axis][0], axis)


@given(st.integers(0, 10**6))
def test_the_graph_equals_numpys_fft_at_any_size(tmp_path, seed):
    rng = np.random.default_rng(seed)
    padding, planar = str(rng.choice(["edge", "zero", "none"])), rng.random() < 0.5
    shape = (int(rng.integers(1 + planar, 40)), int(rng.integers(2, 150)))
    padded = [side + (padding != "none") * int(rng.integers(0, side + 9)) for side in shape]
    padded[0] = padded[0] if planar else 1
    response = symmetrise(rng.normal(size=(rng.choice([1, 5]), padded[0], padded[1] // 2 + 1)), padded[1])
    if rng.random() < 0.5:
        response += np.roll(response[:, ::-1], 1, axis=1)
    weights, scales = rng.normal(size=(rng.choice([1, 5]), *shape)), rng.random((5, 1, rng.choice([1, shape[1]])))
    arrays = (part.astype(np.float32) for part in (scales, weights, response))
    write_graph(BakedFilter(shape, tuple(padded), padding, *arrays), tmp_path / "filter.onnx")

    indices = rng.integers(0, 5, rng.integers(1, 4))
    views = rng.standard_normal((len(indices), *shape), dtype=np.float32)
    expected = _pad(views * scales[indices] * weights[indices % len(weights)], 2, padded[1], padding)
    expected = _pad(expected, 1, padded[0], padding) if planar else expected
    axes = (1, 2)[1 - planar :]
    expected = np.fft.irfftn(
        np.fft.rfftn(expected, axes=axes) * response[indices % len(response)], padded[1 - planar :], axes
    )
    (found,) = onnxruntime.InferenceSession(tmp_path / "filter.onnx").run(
        ["filtered"], {"projections": views, "view_index": indices}
    )
    assert relative_error(found, expected[:, : shape[0], : shape[1]]) < 1e-5


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        (_ELLIPSE, {"sharing": "per_view", "weights": "per_pixel", "padding": "none"}),
        (merge(FAN, {"detector.center": 9.5}), {"passes": 2}),
        (CONE, {"sharing": "per_view", "weights": "per_pixel", "padding": "zero"}),
        (CONE, {"dimensions": 1, "passes": 1, "nonnegative": False}),
        (_ROLLED, {}),
    ],
)
def test_the_runtime_gives_the_trained_image(tmp_path, keys, options):
    recipe = {"geometry": keys, "filter": options, "data": {"samples": 2}, "training": {"steps": 8}}
    run = read_run(lfbp_train.train(recipe, tmp_path / "run"))
    model, network = lfbp_train.export(run.folder, tmp_path / "model"), Network(run.geometry, run.recipe.filter)
    run.restore(network)
    views = cluttered_scan(run.geometry, 9)
    expected = network(torch.from_numpy(views)[None], get_backend("cpu"))[0][-1][0].detach().numpy()
    assert relative_error(Reconstructor.load(model).reconstruct(views), expected) < 1e-4
    onnx.checker.check_model(model / "filter.onnx", full_check=True)
    assert {node.domain for node in onnx.load(model / "filter.onnx").graph.node} == {""}


def test_the_weights_are_scaled_to_the_standard_profile(models):
    summary = np.load(models("laminography") / "summary.npz")
    assert np.abs(summary["weights"] - summary["profile"]).max() > 0.01
    assert (summary["weights"] * summary["profile"]).sum() == pytest.approx(
        (summary["profile"] ** 2).sum(), rel=1e-4
    )


def test_a_graph_that_differs_from_torch_is_not_written(models, tmp_path, monkeypatch):
    bake = LearnedFilter.bake
    monkeypatch.setattr(
        LearnedFilter,
        "bake",
        lambda stage: dataclasses.replace(baked := bake(stage), weights=baked.weights * 1.002),
    )
    with pytest.raises(LfbpError, match="differs from the trained filter"):
        lfbp_train.export(models("fan").with_name("run"), tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_large_weights_go_to_a_checked_side_file(models, tmp_path, monkeypatch):
    monkeypatch.setattr("lfbp_train.exporting.builder.INLINE_BYTES", 100)
    model = lfbp_train.export(models("cone").with_name("run"), tmp_path / "model")
    views = cluttered_scan(load_geometry(CONE), 9)
    np.testing.assert_array_equal(
        *(Reconstructor.load(folder).reconstruct(views) for folder in (model, models("cone")))
    )
    with (model / "filter.data").open("r+b") as file:
        file.write(b"1234")
    with pytest.raises(LfbpError, match=r"filter\.data fails its checksum"):
        Reconstructor.load(model)
