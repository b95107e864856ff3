"""The `lfbp` command."""

import gc
import signal
import sys
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from lfbp_core import LfbpError
from lfbp_core.plugins.registry import COMMANDS, registry
from lfbp_core.support.messages import log
from lfbp_core.support.windows import check_windows_runtime
from lfbp_deploy.apps.cli.flags import WithOptionalValues
from lfbp_deploy.apps.cli.results import Results
from lfbp_deploy.apps.cli.settings_flags import with_settings_flags
from lfbp_deploy.apps.cli.terminal import ProgressBars, show_messages

_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("lfbp"))
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Learned filtered back-projection for X-ray CT."""
    check_windows_runtime()


def _application(arguments: Sequence[str] = ()) -> typer.Typer:
    settings: dict[str, Any] = {"add_completion": False, "pretty_exceptions_enable": False}
    application = typer.Typer(no_args_is_help=True, **settings)
    application.callback()(_root)
    for name, offer in COMMANDS.offers().items():
        is_ours = offer.plugin.startswith("lfbp:")
        try:
            if not is_ours:  # typer finds a fault only later, and then stops everything
                trial = typer.Typer(**settings)
                trial.command(name)(offer.value)
                typer.main.get_command(trial)
        except Exception as error:
            registry().problems.append(f"{offer.plugin}: its command '{name}' is ignored: {error}")
        else:
            command = with_settings_flags(offer.value, is_invoked=name in arguments[:1]) if is_ours else offer.value
            application.command(name, cls=WithOptionalValues if is_ours else None)(command)
    return application


def _after_interrupt(results: Results) -> int:
    written = " and ".join(map(str, results.written))
    if results.is_complete:
        log.warning("It was too late to stop: %s had been written.", written)
        return 0
    log.error(
        "Stopped. %s", f"{written} had already been written." if written else "No file was left half written."
    )
    return _INTERRUPTED


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    show_messages()
    arguments = sys.argv[1:] if arguments is None else arguments
    results = Results()
    try:
        with ProgressBars():
            # No wildcard expansion: it could turn vol[1].npy into vol1.npy.
            _application(arguments)(arguments, prog_name="lfbp", windows_expand_args=False, obj=results)
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            return _after_interrupt(results)
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except KeyboardInterrupt:
        return _after_interrupt(results)
    except LfbpError as error:
        log.error("%s", error)
    except MemoryError:
        log.error("The machine ran out of memory. Lower --memory, bin the scan, or choose a smaller volume.")
    except OSError as error:
        log.error("%s%s.", f"{error.filename!s:.500}: " if error.filename else "", error.strerror or error)
    return 1


def prepare_process() -> None:
    # A service is stopped with SIGTERM, or on Windows with Ctrl-Break, and should tidy up as after Ctrl-C.
    for name in ("SIGTERM", "SIGBREAK", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):  # a Windows code page cannot show every name
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    # numba makes so many objects that garbage collection, on import and at exit, would slow a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def end_process(status: int) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the work is over, so nothing may change its status any more
    gc.freeze()
    sys.exit(status)


def main() -> None:
    prepare_process()
    end_process(run())
