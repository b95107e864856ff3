"""How a flag outranks a settings file."""

from collections.abc import Collection, Mapping
from typing import Any

from lfbp_core.support.messages import log
from lfbp_deploy.apps.settings.files import SettingsSource, read_settings
from lfbp_deploy.options.plain import Settings, as_matches, plain_settings

_OF_A_METHOD = {"model", "denoise", "method", "filter", "cutoff", "strength", "iterations", "nonnegative"}
_OF_INTENSITIES = {"air", "flat", "dark"}


def _method_of(settings: Mapping[str, Any]) -> str:
    return next((name for name in ("model", "denoise") if settings.get(name)), str(settings.get("method", "fbp")))


def _displaced(stored: Settings, given: Settings) -> set[str]:
    """The stored keywords that cannot stand beside the given ones."""
    chooses_method = given.keys() & {"model", "method", "filter", "cutoff"} or given.get("denoise")
    rules = [
        (chooses_method and _method_of(given) != _method_of(stored), _OF_A_METHOD),
        (given.keys() & {"air", "flat"}, {"air", "flat"}),
        (given.get("input") == "attenuation", _OF_INTENSITIES),
        (given.keys() & _OF_INTENSITIES and stored.get("input") == "attenuation", {"input"}),
        (given.get("dtype") == "float32", {"window"}),
        ("detector.center" in given.get("set", ()), {"center"}),
    ]
    return {keyword for applies, keywords in rules if applies for keyword in keywords}


def settings_of_pattern(source: SettingsSource) -> Settings:
    """Patterns do not nest, so any in a pattern's own file are left out."""
    return {keyword: value for keyword, value in read_settings(source).items() if keyword != "match"}


def outranked(stored: Settings, flags: Mapping[str, Any]) -> Settings:
    """`stored` with the `flags` laid over it, and over the settings that it holds for the watcher's patterns."""
    given = plain_settings(flags)
    displaced = _displaced(stored, given)
    merged = {keyword: value for keyword, value in stored.items() if keyword not in displaced}
    merged |= {keyword: value for keyword, value in flags.items() if keyword in given}
    if isinstance(stored.get("set"), dict) and isinstance(given.get("set"), dict):
        kept = {key: value for key, value in stored["set"].items() if key not in given["set"]}
        merged["set"] = kept | given["set"]
    if "match" in stored:
        own = given.pop("match", {})
        patterns = {
            key: outranked(settings_of_pattern(each), given) for key, each in as_matches(stored["match"]).items()
        }
        merged["match"] = own | {pattern: each for pattern, each in patterns.items() if pattern not in own}
    return merged


def usable_settings(source: SettingsSource, command: str, keywords: Collection[str]) -> Settings:
    """One file can serve every command, so the settings of other commands are no error."""
    stored = read_settings(source)
    if others := [keyword for keyword in stored if keyword not in keywords]:
        log.info("`%s` has no use for these settings: %s.", command, ", ".join(others))
    return {keyword: value for keyword, value in stored.items() if keyword in keywords}
