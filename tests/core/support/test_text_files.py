import codecs

import numpy as np
import pytest
import yaml

from lfbp_core import LfbpError, load_geometry
from lfbp_core.support.text import read_text
from support import FAN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_load_as_windows_saves_them(tmp_path, encoding):
    text = "# Prüfteil, 40 µm\n" + yaml.safe_dump({**FAN, "angles": "angles.txt"}).upper().replace(
        "ANGLES.TXT", "angles.txt"
    )
    (tmp_path / "g.yaml").write_bytes(text.replace("2.0\n", "2e0\n").replace("\n", "\r\n").encode(encoding))
    (tmp_path / "angles.txt").write_bytes("".join(f"{9 * n}\r\n" for n in range(40)).encode(encoding))
    np.testing.assert_allclose(load_geometry(tmp_path / "g.yaml").vectors, load_geometry(FAN).vectors, atol=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("text", ["flat: À\n", "flat: Ã\n", "flat: 15°\n", "# 15°\n0\n1\n2\n", "flat: Øre µm\n"])
def test_a_short_file_keeps_its_letters(tmp_path, text, encoding):
    (tmp_path / "short.txt").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "short.txt") == text


_BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 8}]\n" for n in range(9)
)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (_BOMB.encode(), "limits for YAML"),
        (b"kind: " + b"[" * 50 + b"]" * 50, "limits for YAML"),
        (b"kind: fan\nkind: cone\n", "given twice"),
        (b"kind: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
        (b"detector:\n\tshape: 3\n", "not tabs"),
        (codecs.BOM_UTF16_LE + b"k\x00i", "cut short"),
        (b"", "key: value"),
    ],
    ids=["aliases", "nesting", "repeat", "tag", "tab", "short", "empty"],
)
def test_bad_yaml_is_refused(tmp_path, content, cause):
    (tmp_path / "g.yaml").write_bytes(content)
    with pytest.raises(LfbpError, match=cause):
        load_geometry(tmp_path / "g.yaml")
