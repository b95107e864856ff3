"""DICONDE (ASTM E2339 and E2767): a DICOM CT series whose patient is the component."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from lfbp_core import VolumeInfo, VolumeWriter
from lfbp_core.support.arrays import Array
from lfbp_core.support.units import MILLIMETRES
from lfbp_deploy.formats.readers.own_outputs import PROVENANCE

# The CT image requires these, but lets them be empty.
_UNKNOWN = (
    *("PatientBirthDate", "PatientSex", "ReferringPhysicianName", "StudyID", "AccessionNumber", "PatientPosition"),
    *("Laterality", "PositionReferenceIndicator", "Manufacturer", "KVP", "AcquisitionNumber"),
)


def _decimal(value: float) -> str:
    from pydicom.valuerep import format_number_as_ds

    return format_number_as_ds(float(value))


def _series(info: VolumeInfo) -> dict[str, Any]:
    """What all slices share, by DICOM's keywords."""
    from pydicom.uid import CTImageStorage, generate_uid

    provenance = info.provenance
    mapping = provenance["grey_mapping"]
    component = provenance.get("component", {})
    made = datetime.fromisoformat(provenance["created"])
    depth, height, width = (size * MILLIMETRES.get(info.unit, 1) for size in info.grid.voxel_size)
    return {
        **dict.fromkeys(_UNKNOWN),
        **{f"{name}UID": generate_uid(None) for name in ("StudyInstance", "SeriesInstance", "FrameOfReference")},
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": CTImageStorage,
        "Modality": "CT",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],  # an original image would have to be in Hounsfield units
        "SoftwareVersions": ["DICONDE11", f"lfbp {provenance['lfbp']}"],  # the first marks the file as DICONDE
        "PatientName": component.get("name", ""),
        "PatientID": component.get("number", ""),
        "StudyDate": made.strftime("%Y%m%d"),
        "StudyTime": made.strftime("%H%M%S"),
        "TimezoneOffsetFromUTC": made.strftime("%z"),
        "SeriesNumber": 1,
        "ImageComments": f"Values are in {mapping['unit']}." + " Lengths are in pixels." * (info.unit == "pixel"),
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [_decimal(height), _decimal(width)],
        "SliceThickness": _decimal(depth),
        "RescaleIntercept": _decimal(mapping["offset"]),
        "RescaleSlope": _decimal(mapping["scale"]),
        "RescaleType": "US",
    }


class DicondeWriter(VolumeWriter):
    name = "diconde"
    endings = (".dcm",)
    marker = PROVENANCE
    contents = r"slice_\d{5}\.dcm"
    dtype = "uint16"

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        from pydicom import Dataset, FileMetaDataset
        from pydicom.uid import ExplicitVRLittleEndian, generate_uid

        series = _series(info)
        heights, y, x = (axis * MILLIMETRES.get(info.unit, 1) for axis in info.grid.coordinates())
        for index, image in enumerate(slices):
            file = Dataset()
            for keyword, value in series.items():
                setattr(file, keyword, value)
            file.file_meta = FileMetaDataset()
            file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
            file.SOPInstanceUID = generate_uid(None)
            file.InstanceNumber = index + 1
            file.ImagePositionPatient = [*map(_decimal, (x[0], y[0], heights[index]))]
            file.set_pixel_data(image, "MONOCHROME2", 16, generate_instance_uid=False)
            file.save_as(path / f"slice_{index:05d}.dcm", enforce_file_format=True)
        (path / PROVENANCE).write_text(info.as_json(), encoding="ascii")
