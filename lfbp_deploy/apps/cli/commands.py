"""The runtime's commands. Each calls the function of its name, whose code is loaded only then."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import lfbp_deploy
from lfbp_core import LfbpError
from lfbp_core.support.messages import printable
from lfbp_deploy.apps.cli.flags import Command, Output, Overwrite, with_flags
from lfbp_deploy.options.groups import VOLUME_FILE_OPTIONS, MethodOptions, OutputOptions, ScanOptions

FAILED_VERDICT, UNDECIDED = 3, 4  # exit statuses; 1 is for an error, and 2 for a bad command line
ScanPath = Annotated[
    Path, Argument(help="A scanner's folder or header, or a TIFF, .npy, HDF5 or .txrm file.", show_default=False)
]
MoreScans = Annotated[
    list[Path] | None,
    Argument(help="Further scans along the same part, to join into one volume.", show_default=False),
]
LimitsFile = Annotated[Path | None, Option(metavar="FILE", help="The drawing's limits, as YAML, for a verdict.")]
Balls = Annotated[bool, Option("--balls", help="Measure the voids of solder balls, in place of pores.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


@with_flags(ScanOptions, MethodOptions, OutputOptions)
def reconstruct(scan: ScanPath, output: Output, more: MoreScans = None, **options: Any) -> None:
    """Reconstruct a scan.

    The output's ending picks the format: .tif, .ome.tif, .h5, .zarr, .vgi, .nrrd, .mhd, .dcm, .npy, or none
    for a folder of slices.
    """
    lfbp_deploy.reconstruct([scan, *(more or ())], output, **options)


@with_flags(OutputOptions, without=["scheduler", "dtype"])
def convert(
    volume: Annotated[
        Path, Argument(help="From lfbp, or another program's TIFF or DICOM slices.", show_default=False)
    ],
    output: Output,
    dtype: Annotated[
        str | None, Option(metavar="NAME", help="float32 or uint16. The default is the volume's.")
    ] = None,
    box: Annotated[
        str | None, Option(metavar="Z,Y,X", help="Keep only these voxels, such as 40:44,:,100:200.")
    ] = None,
    **options: Any,
) -> None:
    """Write a volume in another format, with its provenance. The output's ending picks the format."""
    lfbp_deploy.convert(volume, output, dtype=dtype, box=box, **options)


def analyze(
    volume: Annotated[
        Path, Argument(help="From lfbp, or another program's TIFF or DICOM slices.", show_default=False)
    ],
    output: Output,
    limits: LimitsFile = None,
    balls: Balls = False,
    scan: Annotated[list[Path] | None, Option(metavar="PATH", help="The volume's scan, if it has moved.")] = None,
    accept: Annotated[
        list[str] | None, Option(metavar="CODE", help="Go on despite this warning of the volume. Repeatable.")
    ] = None,
    voxel_size: Annotated[float | None, Option(metavar="MM", help="If the volume does not state it.")] = None,
    background: Annotated[
        float | None, Option(metavar="GREY", help="The grey value of air, if the volume shows none.")
    ] = None,
    memory: Annotated[
        str | None, Option(metavar="SIZE", help="Such as 2GB. The default is half of what is free.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Find a volume's pores and inclusions, say how sure that is, and write a report.

    With --limits, the exit status is 0 for accept, 3 for reject and 4 for undecided.
    """
    from lfbp_deploy.analysis.pores.report import summary_of

    results = lfbp_deploy.analyze(
        volume,
        output,
        limits=limits,
        balls=balls,
        scan=scan,
        accept=accept,
        voxel_size=voxel_size,
        background=background,
        memory=memory,
        overwrite=overwrite,
    )
    print(summary_of(results))
    if verdict := results.get("verdict"):
        reasons = [f"{each['place']}: {each['reason']}" for each in results["checks"] if each["verdict"] == verdict]
        print(printable("\n".join([f"Verdict: {verdict}.", *reasons])))
        if verdict != "accept":
            raise Exit(FAILED_VERDICT if verdict == "reject" else UNDECIDED)


@with_flags(ScanOptions, MethodOptions, OutputOptions, without=VOLUME_FILE_OPTIONS)
def qualify(scan: ScanPath, output: Output, more: MoreScans = None, **options: Any) -> None:
    """Add simulated flaws to a scan, and report whether a method finds them about as well as plain FBP.

    The exit status is 3 if it does not.
    """
    results = lfbp_deploy.qualify([scan, *(more or ())], output, **options)
    print("\n".join([f"Verdict: {results['verdict']}.", *results["reasons"]]))
    if results["verdict"] != "pass":
        raise Exit(FAILED_VERDICT)


@with_flags(ScanOptions, MethodOptions, OutputOptions, without=["scheduler", "overwrite"])
def watch(
    folder: Annotated[Path, Argument(help="Each subfolder or file in it is one scan.", show_default=False)],
    output: Output,
    format: Annotated[
        str, Option(metavar="NAME", help="An ending of `lfbp reconstruct`, such as tif or vgi, or slices.")
    ] = "tif",
    settle: Annotated[
        float, Option(min=0, help="Seconds for which a file must stay unchanged before it is read.")
    ] = 1.0,
    patience: Annotated[
        float, Option(min=0, help="Quiet seconds after which an unfinished scan counts as bad.")
    ] = 60.0,
    once: Annotated[bool, Option("--once", help="Stop when the scans that are there are done.")] = False,
    match: Annotated[
        list[str] | None,
        Option(metavar="PATTERN=FILE", help="Settings for scans such as casting* or plastic/*. Repeatable."),
    ] = None,
    accept: Annotated[
        list[str] | None,
        Option(metavar="CODE", help="A warning with this code or these words marks no volume. Repeatable."),
    ] = None,
    again: Annotated[
        list[str] | None, Option(metavar="SCAN", help="Make the scan of this name again. Repeatable.")
    ] = None,
    analyze: Annotated[
        bool, Option("--analyze", help="Analyse each volume. --limits and --balls imply it.")
    ] = False,
    limits: LimitsFile = None,
    balls: Balls = False,
    **options: Any,
) -> None:
    """Reconstruct every scan that appears in a folder, view by view as it is written."""
    if failed := lfbp_deploy.watch(
        folder,
        output,
        format=format,
        settle=settle,
        patience=patience,
        once=once,
        match=match,
        accept=accept,
        again=again,
        analyze=analyze,
        limits=limits,
        balls=balls,
        **options,
    ):
        raise LfbpError(f"{len(failed)} scan(s) could not be reconstructed. {output / 'watch.log'} says why.")


@with_flags(ScanOptions, without=["rings", "heights"])
def calibrate(
    scan: ScanPath,
    output: Output,
    shifts: Annotated[bool, Option("--shifts", help="Also find each view's own shift, and write vectors.")] = False,
    overwrite: Overwrite = False,
    **reading: Any,
) -> None:
    """Measure the centre of rotation, the roll, the tilt, the arc and the direction, and write a geometry file."""
    lfbp_deploy.calibrate(scan, output, shifts=shifts, overwrite=overwrite, **reading)


@with_flags(ScanOptions, MethodOptions, without=["center", "heights"], ranges=True)
def sweep(
    scan: ScanPath,
    output: Output,
    center: Annotated[
        str | None, Option(metavar="FIRST:LAST:STEP", help="Columns to try; beside another range, one, or auto.")
    ] = None,
    slice: Annotated[int | None, Option(help="The slice to draw. The default is the middle one.")] = None,
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Draw one slice to a PNG for each value in a range.

    Any one number may be a range FIRST:LAST:STEP, as in --center 290:302:1, --beam-hardening 0:0.3:0.05 or
    --set tilt=30:50:2.
    """
    lfbp_deploy.sweep(scan, output, center=center, slice=slice, overwrite=overwrite, **options)


@with_flags(ScanOptions, without=["rings"])
def inspect(
    path: Annotated[
        Path, Argument(help="A scan, a header, a geometry file, a model or a volume.", show_default=False)
    ],
    more: MoreScans = None,
    model: Annotated[
        Path | None, Option("--model", metavar="MODEL", help="Show the scan as this model would read it.")
    ] = None,
    as_json: AsJson = False,
    draw: Annotated[Path | None, Option(metavar="PNG", help="Draw the sources, detector and volume.")] = None,
    overwrite: Overwrite = False,
    fingerprint: Annotated[bool, Option(help="Give a scan's fingerprint, for which all of it is read.")] = True,
    **reading: Any,
) -> None:
    """Show what was understood, where each value came from, and what was assumed.

    For a volume, show how it was made.
    """
    from lfbp_deploy.analysis.inspection import as_text

    found = lfbp_deploy.inspect(
        [path, *(more or ())], model=model, draw=draw, overwrite=overwrite, fingerprint=fingerprint, **reading
    )
    print(json.dumps(found, indent=1) if as_json else printable(as_text(found)))


def plugins(
    as_json: AsJson = False,
    check: Annotated[bool, Option("--check", help="Try each backend and provider against a known answer.")] = False,
) -> None:
    """List the geometries, backends, readers, corrections and writers, and why anything is unavailable."""
    from lfbp_deploy.apps.cli.plugin_report import as_text, plugin_report

    report = plugin_report()
    if check:
        from lfbp_deploy.apps.cli.plugin_checks import run_checks

        report["checks"] = run_checks()
    print(json.dumps(report, indent=1) if as_json else printable(as_text(report)))
    if failed := [
        f"the {each['kind']} '{each['name']}'" for each in report.get("checks", []) if not each["passed"]
    ]:
        raise LfbpError(f"The check failed for {' and '.join(failed)}. Name another with --backend or --provider.")


def gui(
    folder: Annotated[
        list[Path] | None,
        Argument(help="The folders that the page may read and write. The default is this one.", show_default=False),
    ] = None,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="The default, 0, takes a free one.")] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Open a local page to preview and reconstruct scans, view volumes and watch a folder."""
    lfbp_deploy.gui(folder or Path(), port=port, no_browser=no_browser)


RUNTIME_COMMANDS: list[Command] = [
    gui,
    reconstruct,
    convert,
    analyze,
    qualify,
    watch,
    inspect,
    calibrate,
    sweep,
    plugins,
]
