"""ASTRA's CUDA kernels in NumPy, to stand in for the last call where there is no GPU."""

import numpy as np
from scipy.ndimage import map_coordinates


def _frame(volume_geometry):
    """The first corner, the voxel size and the counts, each as (x, y, z)."""
    window = volume_geometry.get("option") or volume_geometry["options"]  # ASTRA takes one and gives the other
    low, high = (np.array([window[f"Window{end}{axis}"] for axis in "XYZ"]) for end in ("Min", "Max"))
    counts = np.array([volume_geometry[f"Grid{name}Count"] for name in ("Col", "Row", "Slice")])
    return low, (high - low) / counts, counts


def backproject(volume_geometry, projection_geometry, sinogram):
    low, size, counts = _frame(volume_geometry)
    points = low + (np.stack(np.indices(counts[::-1])[::-1], axis=-1) + 0.5) * size
    volume, cone = np.zeros(counts[::-1]), projection_geometry["type"] == "cone_vec"
    for view, (source, middle, across, down) in enumerate(np.reshape(projection_geometry["Vectors"], (-1, 4, 3))):
        basis = np.linalg.inv([across, down, middle - source if cone else source])
        column, row, depth = np.moveaxis((points - (source if cone else middle)) @ basis, -1, 0)
        depth = depth if cone else 1
        places = [row / depth + (sinogram.shape[0] - 1) / 2, column / depth + (sinogram.shape[2] - 1) / 2]
        sample = map_coordinates(sinogram[:, view].astype(float), places, order=1, mode="grid-constant")
        volume += sample / depth**2 * size.prod() / np.linalg.norm(np.cross(across, down))
    return volume


def project(volume_geometry, projection_geometry, volume):
    """Joseph's method: one interpolated sample in each plane of voxels that the ray crosses most squarely."""
    low, size, counts = _frame(volume_geometry)
    sides = (projection_geometry["DetectorRowCount"], projection_geometry["DetectorColCount"])
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in sides)
    views = []
    for source, middle, across, down in np.reshape(projection_geometry["Vectors"], (-1, 4, 3)):
        pixels = middle + rows[:, None, None] * down + columns[:, None] * across
        rays = pixels - source if projection_geometry["type"] == "cone_vec" else source + 0 * pixels
        starts, steps = (pixels - low) / size - 0.5, rays / size
        axis = np.abs(steps.mean(axis=(0, 1))).argmax()
        along = (np.arange(counts[axis])[:, None, None] - starts[..., axis]) / steps[..., axis]
        places = np.moveaxis(starts + along[..., None] * steps, -1, 0)[::-1]
        total = map_coordinates(volume.astype(float), places, order=1, mode="grid-constant").sum(axis=0)
        views.append(total * np.linalg.norm(rays, axis=-1) / np.abs(steps[..., axis]))
    return np.stack(views, axis=1)


def stand_in(astra, monkeypatch):
    """Real objects, links and projectors are still made. Only what would launch a kernel is replaced."""
    import astra.experimental

    configs, create = {}, astra.algorithm.create

    def remember(config):
        algorithm = create(config)
        configs[algorithm] = config
        return algorithm

    def launch(forward, volume_geometry, projection_geometry, volume, sinogram):
        if forward:
            sinogram[...] = project(volume_geometry, projection_geometry, volume)
        else:
            volume[...] = backproject(volume_geometry, projection_geometry, sinogram)

    def run(algorithm):
        config = configs[algorithm]
        ids = config.get("VolumeDataId") or config["ReconstructionDataId"], config["ProjectionDataId"]
        launch(
            config["type"] == "FP3D_CUDA", *map(astra.data3d.get_geometry, ids), *map(astra.data3d.get_shared, ids)
        )

    def direct(projector, volume, sinogram, mode, kind):
        assert mode == 1, "expected MODE_SET"
        geometries = astra.projector3d.volume_geometry(projector), astra.projector3d.projection_geometry(projector)
        launch(kind == "FP", *geometries, volume, sinogram)

    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(astra.algorithm, "create", remember)
    monkeypatch.setattr(astra.algorithm, "run", run)
    monkeypatch.setattr(astra.experimental, "direct_FPBP3D", direct)
