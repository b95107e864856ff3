"""All that `lfbp reconstruct` does."""

from contextlib import closing
from pathlib import Path

from lfbp_deploy.execution.job import Job
from lfbp_deploy.methods.choosing import MethodChoice
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions
from lfbp_deploy.scans.prepared import prepare_scan
from lfbp_deploy.writers.destination import check_output


def reconstruct_files(
    scan: Path, output: Path, reading: ScanOptions, method: MethodOptions, writing: OutputOptions
) -> None:
    check_output(output, writing.overwrite, [scan, *reading.paths()])  # before any slow work
    choice = MethodChoice(method)
    with closing(prepare_scan(scan, reading, model=choice.model, memory=writing.memory)) as prepared:
        job = Job(prepared, choice)
        destination = job.destination(output, writing)
        if writing.scheduler:
            from lfbp_deploy.execution.cluster import run_on_cluster

            run_on_cluster(job, destination)
        else:
            job.run(destination)
