"""The watcher's analysis of a finished volume."""

from pathlib import Path

from lfbp_core import LfbpError
from lfbp_core.support.messages import log
from lfbp_deploy.analysis.pores.files import analyze
from lfbp_deploy.analysis.pores.report import summary_of
from lfbp_deploy.analysis.reporting.page import REPORT
from lfbp_deploy.apps.watching.setups import Setup
from lfbp_deploy.apps.watching.withdrawal import ANALYSIS


def analysis_of(outputs: Path, volume: str, setup: Setup) -> dict[str, str | None]:
    """volume: its path within `outputs`. One that cannot be analysed is undecided, and the summary says why."""
    assert setup.analysis is not None
    report = f"{volume}{ANALYSIS}"
    keywords = {**setup.analysis, "accept": setup.accepted, "memory": setup.options.memory, "overwrite": True}
    try:
        results = analyze(outputs / volume, outputs / report, **keywords)
    except LfbpError as error:
        log.warning("%s was not analysed: %s", volume, error)
        return {"verdict": "undecided", "summary": str(error), "report": None}
    verdict = results.get("verdict")
    log.info("%s: %s%s", volume, f"{verdict.upper()}. " if verdict else "", summary_of(results))
    return {"verdict": verdict, "summary": summary_of(results), "report": f"{report}/{REPORT}"}
