import h5py
import pytest

from lfbp_deploy import open_scan
from support import STACK


@pytest.fixture
def read(tmp_path, caplog):
    """The line integrals, their geometry and the warnings, from views and perhaps their flats and darks."""

    def opened(views, flats=None, darks=None, **options):
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            for name, frames in (("data", views), ("data_white", flats), ("data_dark", darks)):
                if frames is not None:
                    file[f"exchange/{name}"] = frames
        caplog.clear()
        with open_scan(tmp_path / "scan.h5", **{"geometry": STACK, **options}) as scan:
            return (
                scan.read(),
                scan.geometry,
                " ".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING"),
            )

    return opened
