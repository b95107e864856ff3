import numpy as np
import tifffile
from PIL import Image

from support import relative_error


def test_the_demo_ends_in_a_table_and_a_picture(lfbp, tmp_path):
    table = lfbp("demo", "-o", tmp_path / "demo", "--steps", 25).out.splitlines()
    errors = {line[:24].strip(): float(line[24:].split()[0]) for line in table[1:]}
    assert errors["Learned"] < 0.8 * errors["Ram-Lak"]
    truth = np.load(tmp_path / "demo/scan/sample_0000.volume.npy")
    assert relative_error(tifffile.imread(tmp_path / "demo/learned.tif"), truth) < 0.8
    picture = np.array(Image.open(tmp_path / "demo/comparison.png").convert("L"))
    for panel in (picture[100:330, left : left + 230] for left in (100, 500, 880)):
        assert 0.05 < (panel > np.median(panel) + 60).mean() < 0.5  # bright discs on a dark ground
    lfbp("demo", "-o", tmp_path / "demo", refused="--overwrite")
