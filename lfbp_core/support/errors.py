"""The error that users see, and the wording that its messages share."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


class LfbpError(Exception):
    """Something that the user can put right. The message names the cause and the fix."""

    def __str__(self) -> str:
        return re.sub(r"(\S{500})\S+", r"\1...", super().__str__())  # an absurd value would bury the rest


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence offering the nearest choice, or all of them when none is near."""
    known = sorted(choices)
    nearest = get_close_matches(word, known, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(known)}."


def dimensions(shape: Iterable[int]) -> str:
    return " x ".join(str(length) for length in shape)
