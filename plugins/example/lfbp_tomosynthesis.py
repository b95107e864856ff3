"""Linear tomosynthesis, and a reader for a made-up scanner that does it.

The source slides along x under the sample, and a level detector slides the other way.
"""

from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import GeometrySpec, ScanReader


@hookimpl
def lfbp_geometries() -> "list[type[GeometrySpec]]":
    # Imported here, so that `lfbp --help` stays quick.
    import numpy as np
    from numpy.typing import NDArray
    from pydantic import Field

    from lfbp_core import GeometrySpec

    class Tomosynthesis(GeometrySpec):
        name = "tomosynthesis"

        views: int = Field(ge=2, le=10_000)
        travel: float = Field(gt=0)  # the length of the source's path
        source_origin: float = Field(gt=0)  # along z, as is source_detector
        source_detector: float = Field(gt=0)

        def vectors(self) -> NDArray[np.floating]:
            sources = np.zeros((self.views, 3))
            sources[:, 0] = np.linspace(-self.travel / 2, self.travel / 2, self.views)
            sources[:, 2] = -self.source_origin
            hits = sources * (1 - self.source_detector / self.source_origin)
            return self.place_detector(sources, hits, across=(1, 0, 0), down=(0, 1, 0))

    return [Tomosynthesis]


@hookimpl
def lfbp_readers() -> "list[ScanReader]":
    from lfbp_deploy import Header, HeaderFacts, HeaderReader

    class TomoReader(HeaderReader):
        """A folder of numbered images, with a header like `scan.tomo` beside this file."""

        name = "tomo"
        suffixes = (".tomo",)

        def understand(self, header: Header) -> HeaderFacts:
            views = header.count("Scan", "Views")
            rows, columns = header.count("Detector", "Rows"), header.count("Detector", "Columns")
            geometry = {
                "kind": "tomosynthesis",
                "views": views,
                "travel": header.positive("Scan", "Travel"),
                "source_origin": header.positive("Scan", "SourceToSample"),
                "source_detector": header.positive("Scan", "SourceToDetector"),
                "detector": {"shape": [rows, columns], "pixel_size": header.positive("Detector", "Pitch")},
            }
            return HeaderFacts(
                shape=(views, rows, columns), geometry=geometry, air_level=header.number("Detector", "Air", 0)
            )

    return [TomoReader()]
