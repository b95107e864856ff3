import numpy as np
import tifffile
from PIL import Image

from support import relative_error


def test_the_demo_ends_in_a_table_and_a_picture(lfbp, tmp_path):
    said = lfbp("demo", "-o", tmp_path / "demo", "--steps", 15)
    errors = {line[:24].strip(): float(line[24:].split()[0]) for line in said.out.splitlines()[1:]}
    assert errors["Total variation"] < errors["Learned filter"] < errors["FDK"]
    assert errors["Passes"] < 1.05 * errors["Total variation"]  # so briefly trained, they only match it
    assert "Warning" not in said.err
    assert relative_error(tifffile.imread(tmp_path / "demo/passes.tif"), np.load(tmp_path / "demo/truth.npy")) < 0.4
    picture = np.array(Image.open(tmp_path / "demo/comparison.png").convert("L"))
    for panel in (picture[40:260, left : left + 220] for left in (40, 810, 1060)):
        assert 0.05 < (panel > np.median(panel) + 100).mean() < 0.5  # bright balls on a dark ground
    lfbp("demo", "-o", tmp_path / "demo", refused="--overwrite")
