"""Damaged caches, other processes, and disks that cannot do what a local one can."""

import errno
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from filelock import FileLock, Timeout

from lfbp_core import LfbpError
from lfbp_core.support import journal, staging
from lfbp_core.support.leftovers import clear_leftovers, hidden_folder
from lfbp_core.support.locks import exclusively

KERNEL = """
import sys, numba
from lfbp_core.support.kernel_cache import enable_cache
if sys.argv[1:]:
    numba.core.caching.os.replace = lambda *_: open("/no/such/folder/so/the/write/fails", "w")
@numba.njit
def twice(x):
    return 2 * x
enable_cache(twice)
print(twice(21), sum(twice.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("damage", ["empty index", "garbled code", "cannot be written"])
def test_the_kernel_cache_heals_itself(tmp_path, damage):
    (tmp_path / "kernel.py").write_text(KERNEL)

    def run(*flags):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, tmp_path / "kernel.py", *flags], env=environment).split()

    assert run(*["full"] * (damage == "cannot be written")) == [b"42", b"0"]
    for file in (tmp_path / "cache").rglob("*.nbi" if damage == "empty index" else "*.nbc"):
        content = file.read_bytes()
        file.write_bytes(b"" if damage == "empty index" else content[:400] + bytes(200) + content[600:])
    assert [run(), run()] == [[b"42", b"0"], [b"42", b"1"]]


@pytest.mark.parametrize("changed", ["helper", "constant", "nothing"])
def test_a_kernel_is_compiled_again_when_any_of_its_sources_changes(tmp_path, changed):
    sources = {
        "elsewhere/helper.py": "import numba\n@numba.njit\ndef scaled(x):\n    return 2 * x\n",
        "elsewhere/constant.py": "OFFSET = 2\n",
        "kernels/kernel.py": "from elsewhere.helper import scaled\nfrom elsewhere.constant import OFFSET\n"
        + KERNEL.replace("2 * x", "scaled(x) + OFFSET"),
    }
    for name, text in sources.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-B", "-m", "kernels.kernel"]
    assert subprocess.check_output(command, cwd=tmp_path).split() == [b"44", b"0"]
    for file in tmp_path.glob(f"elsewhere/{changed}.py"):
        file.write_text(file.read_text().replace("2", "3"))
    expected = {"helper": [b"65", b"0"], "constant": [b"45", b"0"], "nothing": [b"44", b"1"]}
    assert subprocess.check_output(command, cwd=tmp_path).split() == expected[changed]


def test_of_two_writers_that_finish_together_only_one_wins(tmp_path, monkeypatch):
    together, rename = threading.Barrier(2), journal._rename
    monkeypatch.setattr(journal, "_rename", lambda move: (time.sleep(0.1), rename(move)))

    def write(name):
        try:
            with staging.staged(tmp_path / "result", overwrite=False) as path:
                path.write_text(name)
                together.wait(10)
        except LfbpError:
            return ""
        return name

    with ThreadPoolExecutor(2) as pool:
        assert "".join(pool.map(write, "ab")) == (tmp_path / "result").read_text()
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_a_leftover_goes_though_its_process_number_is_in_use_again(tmp_path):
    with hidden_folder(tmp_path / "volume") as folder:
        clear_leftovers(tmp_path)
        assert folder.exists()
        starts = (folder / ".owner").read_text().split()
        (folder / ".owner").write_text(" ".join(str(float(start) - 100) for start in starts))
        clear_leftovers(tmp_path)
        assert not folder.exists()


@pytest.mark.parametrize("error", [Timeout("lock"), OSError(errno.ENOLCK, "No locks available")])
def test_a_share_without_locks_is_named_and_no_other_process_is_blamed(tmp_path, monkeypatch, caplog, error):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr(FileLock, "acquire", refuse)
    with exclusively(tmp_path / "lock", "Taken."):
        assert "has no file locks" in caplog.text
