import subprocess
import sys

import numpy as np
from PIL import Image

from lfbp_core import load_geometry
from lfbp_deploy import Reconstructor
from support import FAN, LAMINOGRAPHY, relative_error, stored_scan, write_yaml


def test_nesterov_is_a_method_of_the_command(lfbp, tmp_path):
    scan = stored_scan(tmp_path, FAN)
    lfbp("reconstruct", *scan, "--nonnegative", "-o", tmp_path / "v.npy", refused="--method nesterov")
    lfbp(
        "reconstruct", *scan, "--method", "nesterov", "--iterations", 15, "--nonnegative", "-o", tmp_path / "v.npy"
    )
    volume = np.load(tmp_path / "v.npy")
    assert volume.min() == 0
    assert (
        relative_error(volume, Reconstructor.classical(load_geometry(FAN)).reconstruct(np.load(scan[0]))[0]) < 0.2
    )


def test_the_drawing_shows_the_tilt(lfbp, tmp_path):
    def source_height(tilt):
        lfbp(
            "inspect",
            write_yaml(tmp_path / "g.yaml", LAMINOGRAPHY),
            "--set",
            f"tilt={tilt}",
            "--draw",
            tmp_path / f"{tilt}.png",
        )
        side_view = np.array(Image.open(tmp_path / f"{tilt}.png"))[:, :520].astype(int)
        return np.nonzero(np.abs(side_view - (0xD5, 0x5E, 0)).sum(axis=2) < 30)[0].mean()

    assert source_height(-40) < source_height(10) < source_height(40)


def test_help_imports_nothing_heavy():
    script = "import sys, lfbp_deploy.apps.cli.main as cli; assert cli.run(['--help']) == 0;"
    script += "print(*sys.modules, file=sys.stderr)"
    said = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True, encoding="utf-8", errors="replace"
    )
    assert "reconstruct" in said.stdout
    assert not {"numpy", "numba", "torch", "onnxruntime", "pydantic", "astra"} & set(said.stderr.split())
