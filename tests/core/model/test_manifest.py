import json
import shutil

import numpy as np
import onnx
import pytest
import yaml

import lfbp_train
from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.files import sha256
from lfbp_deploy import Reconstructor
from support import (
    FAN,
    LAMINOGRAPHY,
    stored_scan,
    write_yaml,
)


@pytest.fixture
def model(models, tmp_path):
    return shutil.copytree(models("fan"), tmp_path / "model")


def _edit(model, changes):
    manifest = yaml.safe_load((model / "manifest.yaml").read_text())
    write_yaml(
        model / "manifest.yaml", merge(manifest, changes) if isinstance(changes, dict) else changes(manifest)
    )


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda model: (model / "filter.onnx").write_bytes(b"x"), "filter.onnx fails its checksum"),
        (lambda model: (model / "vectors.npy").unlink(), "vectors.npy is missing"),
        (lambda model: (model / "manifest.yaml").unlink(), "no manifest.yaml"),
        (lambda model: _edit(model, {"format_version": 99, "new": 1}), "newer than this lfbp"),
        (lambda model: _edit(model, {"geometry.volume.voxel_size": [1, 2, 2]}), "has been edited"),
        (lambda model: _edit(model, {"geometry.source_origin": 90}), "has been edited"),
        (lambda model: _edit(model, {"steps": [{"step": "fbp", "graph": "../other.onnx"}]}), "no checksum"),
        (
            lambda model: _edit(model, lambda keys: {**keys, "files": {"../x": "0", **keys["files"]}}),
            "outside its folder",
        ),
    ],
)
def test_a_damaged_or_newer_model_is_refused(model, damage, cause):
    damage(model)
    with pytest.raises(LfbpError, match=cause):
        Reconstructor.load(model)


def test_inspect_describes_a_model(lfbp, models):
    found = json.loads(lfbp("inspect", models("laminography"), "--json").out)
    np.testing.assert_array_equal(load_geometry(found["geometry"]).vectors, load_geometry(LAMINOGRAPHY).vectors)
    assert 0 < found["validation"]["relative_mse"] < 1


def test_a_centre_given_again_does_not_shift_stored_vectors_twice(lfbp, tmp_path):
    keys = {
        "kind": "vectors",
        "vectors": load_geometry(FAN).vectors.tolist(),
        "detector": {"shape": 48, "center": 24.5},
    }
    recipe = {"geometry": keys, "data": {"samples": 1}, "training": {"steps": 0}}
    model = lfbp_train.export(lfbp_train.train(recipe, tmp_path / "run"), tmp_path / "model")
    scan = stored_scan(tmp_path, keys)[0]
    assert (
        "Drift" not in lfbp("reconstruct", scan, "--model", model, "--center", 24.5, "-o", tmp_path / "v.npy").err
    )
    np.testing.assert_array_equal(load_geometry(model / "manifest.yaml").vectors, load_geometry(keys).vectors)


@pytest.mark.parametrize("place", ["../weights.bin", "absolute", "unlisted.bin"])
def test_a_graph_can_read_only_the_models_own_files(model, tmp_path, place):
    graph = onnx.load(model / "filter.onnx")
    tensor = next(tensor for tensor in graph.graph.initializer if tensor.data_type == tensor.FLOAT)
    place = str(tmp_path / "weights.bin") if place == "absolute" else place
    (model / place).write_bytes(tensor.raw_data)
    tensor.ClearField("raw_data")
    tensor.data_location = tensor.EXTERNAL
    tensor.external_data.add(key="location", value=place)
    (model / "filter.onnx").write_bytes(graph.SerializeToString())
    _edit(model, lambda keys: {**keys, "files": {**keys["files"], "filter.onnx": sha256(model / "filter.onnx")}})
    with pytest.raises(LfbpError, match="not one of the model's files"):
        Reconstructor.load(model)
