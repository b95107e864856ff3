"""Nothing leaves the PC."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

MODEL = Path(__file__).parent / "fixtures/format-1/fan"


def _run(script, folder):
    environment = {**os.environ, "ORT_DISABLE_TELEMETRY": "0"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize(
    "start",
    [
        "from lfbp_deploy.apps.cli.main import run; run(['plugins'])",
        f"import lfbp_deploy; lfbp_deploy.Reconstructor.load({str(MODEL / 'model')!r})",
        "import pickle; pickle.loads(b'clfbp_deploy.engine.cluster\\n_run_task\\n.'); import onnxruntime",
        "import lfbp_train, onnxruntime",
    ],
    ids=["command", "Python", "a task on a Dask worker", "training"],
)
def test_onnxruntime_is_told_not_to_report_before_it_loads(tmp_path, start):
    stand_in = "import os; print(os.environ['ORT_DISABLE_TELEMETRY'], flush=True); os._exit(0)"
    (tmp_path / "onnxruntime.py").write_text(stand_in)
    assert _run(start, tmp_path) == ["1"]


def test_it_is_off_in_these_tests_too():
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"


def test_no_library_in_python_opens_a_connection_or_looks_up_a_name(tmp_path):
    np.save(tmp_path / "scan.npy", np.load(MODEL / "expected.npz")["projections"])
    script = f"""
import os, sys
def refuse(event, details):
    if event in ("socket.connect", "socket.sendto", "socket.getaddrinfo", "socket.gethostbyname"):
        print(event, details, file=sys.stderr, flush=True)
        os._exit(1)
sys.addaudithook(refuse)
from lfbp_deploy.apps.cli.main import run
print(run(["export", {str(MODEL / "run")!r}, "-o", "model"]))
print(run(["reconstruct", "scan.npy", "--input", "attenuation", "--model", "model", "-o", "v.h5"]))
"""
    assert _run(script, tmp_path) == ["0", "0"]
