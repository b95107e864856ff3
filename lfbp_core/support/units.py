"""Units of length."""

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "\u00b5": "u", "\u03bc": "u"}


def millimetres_in(unit: str) -> float | None:
    """For a unit as files spell it, or None if it is not one of length."""
    unit = (
        unit.strip().lower().removesuffix("s").replace("micron", "um").replace("metre", "m").replace("meter", "m")
    )
    for word, letter in _PREFIXES.items():
        unit = unit.replace(word, letter)
    return MILLIMETRES.get(unit)
