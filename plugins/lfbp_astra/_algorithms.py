"""Runs one ASTRA algorithm, and leaves none of its objects behind."""

from contextlib import ExitStack
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32


def run_algorithm(name: str, volume: tuple[Any, Float32], sinogram: tuple[Any, Float32], **settings: int) -> None:
    """`volume` and `sinogram` are each a geometry and a writable array, which ASTRA uses in place."""
    import astra

    data = astra.data3d if volume[1].ndim == 3 else astra.data2d
    links = {
        "VolumeDataId" if name.startswith("FP") else "ReconstructionDataId": ("-vol", *volume),
        "ProjectionDataId": ("-sino", *sinogram),
    }
    config = {**astra.astra_dict(name), **settings}
    try:
        with ExitStack() as cleanup:
            for key, link in links.items():
                config[key] = data.link(*link)
                cleanup.callback(data.delete, config[key])
            algorithm = astra.algorithm.create(config)
            cleanup.callback(astra.algorithm.delete, algorithm)
            astra.algorithm.run(algorithm)
    except astra.log.AstraError as error:
        raise LfbpError(f"ASTRA failed: {error}. Lower --memory, or use the backend 'cpu'.") from error
