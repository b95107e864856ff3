"""The training commands, which reach `lfbp` through a hook. torch is imported only when one runs."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lfbp_core import LfbpError, hookimpl
from lfbp_deploy.apps.cli.flags import BackendName, GeometryKeys, Output, Overwrite, with_flags
from lfbp_deploy.options.groups import ScanOptions, options_from

_NEEDED = ("torch", "onnx", "scipy", "skimage", "matplotlib", "jinja2")


def _require_training_extra() -> None:
    if missing := [name for name in _NEEDED if find_spec(name) is None]:
        raise LfbpError(
            f"This command needs {', '.join(missing)}, which the scanner runtime leaves out. "
            'In the lfbp folder, run: pip install -c constraints.txt ".[train]"'
        )


def demo(
    output: Output = Path("lfbp-demo"),
    steps: Annotated[int, Option(min=1, help="Training steps.")] = 300,
    overwrite: Overwrite = False,
) -> None:
    """Scan a simulated circuit board, and compare FDK, a learned filter, total variation and passes."""
    _require_training_extra()
    from lfbp_train.cli.demo import run_demo

    print(run_demo(output, steps, overwrite))


def simulate(
    recipe: Annotated[Path, Argument(help="A recipe, or a geometry file.", show_default=False)],
    output: Output,
    samples: Annotated[
        int | None, Option(min=1, max=20_000, help="How many pairs. The default is the recipe's.")
    ] = None,
    set: GeometryKeys = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a folder of noisy projections and true volumes."""
    _require_training_extra()
    from lfbp_train.data.simulation import write_pairs
    from lfbp_train.training.planning import plan_training

    plan = plan_training(recipe, options_from({"set": set}, ScanOptions))
    write_pairs(plan.recipe, plan.geometry, output, count=samples, overwrite=overwrite, inputs=plan.inputs)


@with_flags(ScanOptions, without=["rings", "heights"])
def train(
    output: Output,
    recipe: Annotated[Path | None, Argument(help="A recipe, or a geometry file.", show_default=False)] = None,
    like: Annotated[
        Path | None, Option(metavar="SCAN", help="Match this scan's geometry, noise and object.")
    ] = None,
    reference: Annotated[
        Path | None, Option(metavar="SCAN", help="Learn from a slow, good scan. See --every.")
    ] = None,
    passes: Annotated[
        str | None, Option(metavar="N|auto", help="Correction passes. auto is best; 0, the default, is one filter.")
    ] = None,
    denoise: Annotated[
        bool, Option("--denoise", help="Add a denoising network, and qualify it on the scan.")
    ] = False,
    backend: BackendName = "auto",
    device: Annotated[str, Option(metavar="NAME", help="Where torch runs: auto, cpu or cuda.")] = "auto",
    overwrite: Overwrite = False,
    **reading: Any,
) -> None:
    """Learn a filter and weights. Repeat the command to resume a run that was stopped."""
    _require_training_extra()
    from lfbp_train import api

    api.train(
        recipe,
        output,
        like=like,
        reference=reference,
        passes=passes,
        denoise=denoise,
        backend=backend,
        device=device,
        overwrite=overwrite,
        **reading,
    )


def export(
    run: Annotated[Path, Argument(help="A folder from `lfbp train`.", show_default=False)],
    output: Output,
    overwrite: Overwrite = False,
) -> None:
    """Turn a finished run into a model: filter.onnx and manifest.yaml."""
    _require_training_extra()
    from lfbp_train.exporting import model_folder

    model_folder.export(run, output, overwrite=overwrite)


def evaluate(
    model: Annotated[Path, Argument(help="A folder from `lfbp export`.", show_default=False)],
    output: Output,
    samples: Annotated[
        int | None, Option(min=1, help="Test objects. The default is 2 to 32, by their size.")
    ] = None,
    iterations: Annotated[int, Option(min=0, help="Of Nesterov. 0 leaves it and TV out.")] = 50,
    snr_db: Annotated[float | None, Option(help="Test with this noise, not the recipe's.")] = None,
    phantom: Annotated[
        str | None, Option(metavar="NAME", help="Test on this family: parts, mixed, circles or layers.")
    ] = None,
    pairs: Annotated[str | None, Option(metavar="DIR", help="Test on this folder of pairs.")] = None,
    set: GeometryKeys = None,
    backend: BackendName = "auto",
    allow_drift: Annotated[bool, Option("--allow-drift", help="Test even far from the model's geometry.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Score a model beside Ram-Lak, a tuned Hann window, Nesterov and TV, and write a report."""
    _require_training_extra()
    from lfbp_train.evaluation import comparison, scores

    results = comparison.evaluate(
        model,
        output,
        samples=samples,
        iterations=iterations,
        snr_db=snr_db,
        phantom=phantom,
        pairs=pairs,
        set=set,
        backend=backend,
        allow_drift=allow_drift,
        overwrite=overwrite,
    )
    print(scores.score_table(results["methods"]))


@hookimpl
def lfbp_commands() -> list[Callable[..., None]]:
    return [demo, simulate, train, export, evaluate]
