"""Every doubt has a code, which troubleshooting explains."""

import pickle
import re
from pathlib import Path

from lfbp_core import Finding
from lfbp_deploy.apps.watching.setups import Setup
from lfbp_deploy.options.groups import all_options

ROOT = Path(__file__).parents[1]
SOURCE = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("lfbp_*/**/*.py"))
CODES = set(re.findall(r'\b(?:Finding|warn)\(\s*"([^"]+)"', SOURCE))


def test_troubleshooting_lists_just_the_codes_that_exist():
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `([a-z-]+)` \|", page.partition("## Warnings")[2], re.MULTILINE)) == CODES


def test_no_code_could_have_been_saved_as_the_words_of_a_warning():
    assert all(re.fullmatch(r"[a-z]+(-[a-z]+)+", code) for code in CODES)
    assert not {code.replace("-", "_") for code in CODES} & all_options().keys()


def test_accept_takes_a_whole_code_or_any_words():
    finding = pickle.loads(pickle.dumps(Finding("photon-starvation", "Photon starvation: 3 rays counted nothing.")))
    accepted = {"photon-starvation": True, "COUNTED nothing": True, "photon-star": False, "blank-views": False}
    assert {each: Setup.of({"accept": each}).accepts(finding) for each in accepted} == accepted
