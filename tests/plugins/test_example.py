import ast
import logging
import shutil
from pathlib import Path

import tifffile

import interface
from lfbp_core import load_geometry
from lfbp_deploy import Reconstructor
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from support import ball_scan, counts_of, relative_error, write_folder

EXAMPLE = Path(__file__).parents[2] / "plugins/example/lfbp_tomosynthesis.py"


def test_it_imports_only_public_names():
    imports = [node for node in ast.walk(ast.parse(EXAMPLE.read_text())) if isinstance(node, ast.ImportFrom)]
    ours = {f"{node.module}.{each.name}" for node in imports if "lfbp" in node.module for each in node.names}
    assert "lfbp_deploy.HeaderReader" in ours
    assert ours <= set(interface.documented_names())


def test_its_reader_serves_the_commands_and_is_followed_as_it_grows(install, lfbp, tmp_path, caplog):
    install("example", EXAMPLE.read_text())
    caplog.set_level(logging.INFO, "lfbp")
    keys = {"kind": "tomosynthesis", "views": 9, "travel": 200, "source_origin": 150, "source_detector": 450}
    geometry = load_geometry({**keys, "detector": {"shape": [24, 32], "pixel_size": 1.5}})
    views, folder = ball_scan(geometry, (1, -1, 0), 3, 0.1), tmp_path / "in/board"
    expected = Reconstructor.classical(geometry).reconstruct(views)
    shutil.copy(EXAMPLE.with_name("scan.tomo"), write_folder(folder, counts_of(views[:5])))
    watcher = Watcher(folder.parent, tmp_path / "out", Setups({}))
    for now in range(0, 8, 2):
        watcher.poll(now)
        if now == 2:
            write_folder(folder, counts_of(views[5:]), first=5)
    assert "as they arrived" in caplog.text
    lfbp("reconstruct", folder, "-o", tmp_path / "v.tif")
    for path in (tmp_path / "v.tif", tmp_path / "out/board.tif"):
        assert relative_error(tifffile.imread(path), expected) < 1e-3
    lfbp("reconstruct", folder, "-o", folder / "view_3.tif", "--overwrite", refused="in use")
