from hypothesis import given
from hypothesis import strategies as st

from lfbp_core.geometry.keys import rank, tagged, untagged
from lfbp_core.geometry.origins import Origin
from support import LAMINOGRAPHY


@given(st.permutations(list(Origin)), st.integers(1, len(Origin)))
def test_the_highest_origin_wins_in_whatever_order_the_sources_come(origins, count):
    table = ["flag", "geometry file", "measured", "stated by the scan", "model", "header's hint", "default"]
    ranked = rank(*(tagged({"detector": {"center": origin.value}}, origin) for origin in origins[:count]))
    assert untagged(ranked) == {"detector": {"center": min(origins[:count], key=table.index)}}


def test_each_entry_of_a_section_has_its_own_origin_and_an_edit_keeps_the_rest_of_its_value():
    stated = tagged({"Detector": {"shape": 8, "roll": 1}, "angles": {"count": 4}}, Origin.SCAN)
    ranked = rank(stated, tagged({"detector.roll": 2, "angles.stop": 90}, Origin.FLAG))
    assert untagged(ranked) == {"detector": {"shape": 8, "roll": 2}, "angles": {"count": 4, "stop": 90}}
    assert {key for key, value in ranked.items() if value.origin == "flag"} == {"detector.roll", "angles"}


def test_another_kind_drops_the_keys_that_it_has_no_use_for():
    ranked = rank(tagged(LAMINOGRAPHY, Origin.SCAN), tagged({"kind": "parallel"}, Origin.FLAG))
    assert untagged(ranked).keys() == {"kind", "angles", "detector", "volume"}
