"""What the benchmarks share."""

import argparse
import json
import os
import runpy
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import lfbp_train

EXAMPLES = Path(__file__).parent.parent / "examples"
Table = list[dict[str, Any]]


def run_studies(description: str | None, studies: Sequence[Callable[[Path], Table]]) -> None:
    """A command line that runs some or all `studies`, and prints and stores their tables."""
    named = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of: {', '.join(named)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(named):
        parser.error(f"there is no study '{unknown.pop()}'")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.studies or named:
        table = named[name](arguments.output)
        (arguments.output / f"{name}.json").write_text(json.dumps(table, indent=1), encoding="utf-8")
        columns = list(dict.fromkeys(key for row in table for key in row))
        cells = [[row.get(key, "") for key in columns] for row in table]
        print(f"\n{name}\n")
        for line in (columns, ["---"] * len(columns), *cells):
            print(
                "|",
                " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in line),
                "|",
                flush=True,
            )


def trained(recipe: dict[str, Any] | Path | None, folder: Path, **options: Any) -> Path:
    """The model of a recipe. Work that is already in `folder` is kept, so a benchmark can be resumed."""
    if not (folder / "model").exists():
        start = time.perf_counter()
        lfbp_train.train(recipe, folder / "run", **options)
        print(f"Trained {folder.name} in {time.perf_counter() - start:.0f} s.", flush=True)
        lfbp_train.export(folder / "run", folder / "model")
    return folder / "model"


def best_time(work: Callable[[], Any], seconds: float = 3.0) -> float:
    """The shortest of as many runs as fit in about `seconds`, and at least one."""
    times: list[float] = []
    while sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def from_tests(module: str, name: str) -> Any:
    """A helper that the tests own, and a benchmark uses on a larger scale."""
    tests = EXAMPLES.parent / "tests"
    sys.path.append(str(tests))
    return runpy.run_path(str(tests / f"{module}.py"))[name]


def scan_folder() -> Path:
    if "LFBP_TEST_DATA" not in os.environ:
        raise SystemExit(
            "Set LFBP_TEST_DATA to the folder of real scans. docs/project/contributing.md describes it."
        )
    return Path(os.environ["LFBP_TEST_DATA"])
