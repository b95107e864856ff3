import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfbp_core import LfbpError
from lfbp_core.support.tables import read_angles

ANGLES = np.arange(24) * 7.5 - 90


def _comma(value):
    return str(value).replace(".", ",")


FORMS = {
    "index": ("index,angle\n", lambda n, x: f"{n},{x}"),
    "index and tab": ("", lambda n, x: f"{n + 1}\t{x}"),
    "decimal commas": ("", lambda n, x: _comma(x)),
    "semicolons": ("Nr;Winkel [°]\n", lambda n, x: f"{n};{_comma(x)};"),
    "nikon": ("Proj\tAngle(deg)\n", lambda n, x: f"{n + 1}: {_comma(x)}"),
    "quoted": ('"n","angle"\n', lambda n, x: f'"{n}","{_comma(x)}"'),
    "seconds first": ("time (s)  angle (deg)\n", lambda n, x: f"{0.37 * n:.2f}  {x}"),
    "seconds last": ("theta,exposure,time\n", lambda n, x: f"{x},0.5,{0.37 * n:.2f}"),
    "clock": ("", lambda n, x: f"24.12.2026 10:15:{n:02d};{_comma(x)}"),
    "epoch": ("", lambda n, x: f"{1.7e9 + 2.5 * n} {x}"),
    "file names": ("", lambda n, x: f"{n},view_{n}.tif,{x}"),
    "en dash and degrees": ("", lambda n, x: f"{x}°".replace("-", "\u2013")),
}


def _read(tmp_path, text):
    (tmp_path / "angles.csv").write_text(text, encoding="utf-8")
    return read_angles(tmp_path / "angles.csv").tolist()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("angles")


@given(st.sampled_from(sorted(FORMS)), st.integers(0, 1000))
def test_any_angles_come_back_from_each_form(folder, form, seed):
    angles = np.random.default_rng(seed).uniform(-200, 200, 24).round(3) if seed % 2 else ANGLES
    title, line = FORMS[form]
    assert _read(folder, title + "\n".join(line(*pair) for pair in enumerate(angles))) == angles.tolist()


@pytest.mark.parametrize(
    ("text", "angles"),
    [
        ("0, 22.5, 45", [0, 22.5, 45]),
        ("[0,22.5,45]", [0, 22.5, 45]),
        ("0; 22,5; 45", [0, 22.5, 45]),
        ("0 22,5 45", [0, 22.5, 45]),
        ("0,0\n1,15\n2,30\n3,45", [0, 15, 30, 45]),
        ("0,0\n1,0\n2,0", [0, 1, 2]),
        ("0,003\n1,001\n2,004", [0.003, 1.001, 2.004]),
        ("".join(f"{0.11 * n:.2f} {n * 7.5}\n" for n in range(24)), (ANGLES + 90).tolist()),
    ],
)
def test_commas_and_columns_are_told_apart(tmp_path, text, angles):
    assert _read(tmp_path, text) == angles


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *(
            (f"{first}\n90\n181 # a comment\n", "line 1")
            for first in ("NaN", "n/a", "#DIV/0!", "about 0", "~0", "O.5")
        ),
        ("n;angle\n0;0\n1;\n2;90\n", "line 3"),
        ("index,time,angle\n0,1.5,(90)\n1,2.5,(45)\n2,3.5,(0)\n", "line 2"),
        ("0,0.0\n1,90.0\n2,180.0\nTotal,270.0\n", "line 4"),
        ("index,angle\n0,\n1,\n2,\n", "is empty"),
        ("index,time\n0,0.5\n1,1.5\n2,2.5\n", "which column"),
        ("0\n45\nangle\n90\n", "line 3"),
        ("0.5 10\n1.5 30\n2.5 50\n", "which column"),
        ("".join(f"{n} {0.3 * n:.1f}\n" for n in range(180)), "which column"),
        ("0,0\n1,137\n2,275\n3,52\n", "numbered angles"),
    ],
)
def test_a_doubtful_row_or_column_is_never_passed_over(tmp_path, text, cause):
    with pytest.raises(LfbpError, match=cause):
        _read(tmp_path, text)
