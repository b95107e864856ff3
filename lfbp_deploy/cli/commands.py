"""The runtime's commands. Each imports its work only when it runs, so that `--help` stays quick."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lfbp_core import LfbpError
from lfbp_core.support.messages import log, printable
from lfbp_deploy.cli.flags import Output, Overwrite, grouped
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions

ScanPath = Annotated[
    Path, Argument(help="A scanner's folder or header, or a TIFF, .npy, HDF5 or .txrm file.", show_default=False)
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


@grouped()
def reconstruct(
    scan: ScanPath, output: Output, reading: ScanOptions, how: MethodOptions, writing: OutputOptions
) -> None:
    """Reconstruct a scan.

    The output's ending picks the format: .tif, .ome.tif, .h5, .zarr, .vgi, .nrrd, .mhd, .npy, or none for a
    folder of slices.
    """
    from lfbp_deploy.execution.files import reconstruct_files

    reconstruct_files(scan, output, reading, how, writing)


@grouped("scheduler", "overwrite")
def watch(
    folder: Annotated[Path, Argument(help="Each subfolder or file in it is one scan.", show_default=False)],
    output: Output,
    reading: ScanOptions,
    how: MethodOptions,
    writing: OutputOptions,
    ending: Annotated[
        str,
        Option("--format", metavar="NAME", help="An ending of `lfbp reconstruct`, such as tif or vgi, or slices."),
    ] = "tif",
    settle: Annotated[
        float, Option(min=0, help="Seconds for which a file must stay unchanged before it is read.")
    ] = 1.0,
    patience: Annotated[
        float, Option(min=0, help="Quiet seconds after which an unfinished scan counts as bad.")
    ] = 60.0,
    once: Annotated[bool, Option("--once", help="Stop when the scans that are there are done.")] = False,
) -> None:
    """Reconstruct every scan that appears in a folder, view by view as it is written."""
    from lfbp_deploy.watch.watcher import Watcher

    ending = "_slices" if ending.lower() == "slices" else f".{ending.lstrip('.')}"
    watcher = Watcher(folder, output, reading, how, writing, ending, settle, patience)
    watcher.run(once)
    if watcher.failures:
        raise LfbpError(
            f"{len(watcher.failures)} scan(s) could not be reconstructed. {output / 'watch.log'} says why."
        )


@grouped("rings")
def calibrate(
    scan: ScanPath,
    output: Output,
    reading: ScanOptions,
    shifts: Annotated[bool, Option("--shifts", help="Also find each view's own shift, and write vectors.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Measure the axis, the roll, the tilt, the arc and the direction of rotation, and write a geometry file."""
    from lfbp_deploy.execution.calibrating import calibrate_files

    calibrate_files(scan, output, reading, shifts=shifts, overwrite=overwrite)


@grouped("center", "rings")
def sweep(
    scan: ScanPath,
    output: Output,
    reading: ScanOptions,
    centers: Annotated[
        str | None, Option("--center", metavar="FIRST:LAST:STEP", help="Columns to try; with --tilt, one.")
    ] = None,
    tilts: Annotated[
        str | None, Option("--tilt", metavar="FIRST:LAST:STEP", help="Tilts to try, in degrees.")
    ] = None,
    level: Annotated[
        int | None, Option("--slice", help="The slice to draw. The default is the middle one.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw one slice to a PNG for each of a range of centres or tilts."""
    from dataclasses import replace

    from lfbp_deploy.cli.sweep import draw_sweep, parse_range

    if not (centers or tilts):
        raise LfbpError("Give --center FIRST:LAST:STEP or --tilt FIRST:LAST:STEP.")
    key, values = ("tilt", tilts) if tilts else ("center", centers or "")
    reading = replace(reading, center=centers) if tilts else reading
    draw_sweep(scan, reading, key, parse_range(values, f"--{key}"), level, _png(output), overwrite)


def _png(path: Path) -> Path:
    if path.suffix.lower() != ".png":
        raise LfbpError(f"The picture is a PNG, so {path} should end in .png.")
    return path


@grouped("rings")
def inspect(
    path: Annotated[Path, Argument(help="A scan, a header, a geometry file or a model.", show_default=False)],
    reading: ScanOptions,
    model: Annotated[
        Path | None, Option(metavar="MODEL", help="Show the scan as this model would read it.")
    ] = None,
    as_json: AsJson = False,
    draw: Annotated[Path | None, Option(metavar="PNG", help="Draw the sources, detector and volume.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what was understood, where each value came from, and what was assumed."""
    from lfbp_core.support.staging import staged
    from lfbp_deploy.cli.drawing import draw_geometry
    from lfbp_deploy.cli.inspection import as_text, examine
    from lfbp_deploy.writers.destination import check_image
    from lfbp_deploy.writers.pictures import save_png

    found, geometry = examine(path, reading, model)
    print(json.dumps(found, indent=1) if as_json else printable(as_text(found)))
    if draw:
        if geometry is None:
            raise LfbpError(f"{path} states no geometry to draw. Give --geometry FILE.")
        inputs = [path, *reading.paths()]
        check_image(draw, [*inputs, *([path.parent] if found.get("type") == "scan" and path.is_file() else [])])
        with staged(_png(draw), overwrite, inputs=inputs) as partial:
            save_png(draw_geometry(geometry), partial)
        log.info("Wrote %s.", draw)


def plugins(
    as_json: AsJson = False,
    check: Annotated[bool, Option("--check", help="Try each backend and provider against a known answer.")] = False,
) -> None:
    """List the geometries, backends, readers and writers, and why anything is unavailable."""
    from lfbp_deploy.cli.plugin_report import as_text, plugin_report

    report = plugin_report()
    if check:
        from lfbp_deploy.cli.plugin_checks import run_checks

        report["checks"] = run_checks()
    print(json.dumps(report, indent=1) if as_json else printable(as_text(report)))
    if failed := [
        f"the {each['kind']} '{each['name']}'" for each in report.get("checks", []) if not each["passed"]
    ]:
        raise LfbpError(f"The check failed for {' and '.join(failed)}. Name another with --backend or --provider.")


RUNTIME_COMMANDS = [reconstruct, watch, inspect, calibrate, sweep, plugins]
