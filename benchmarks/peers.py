"""The same work in other libraries. Each function prepares outside the clock, and returns what is timed."""

from collections.abc import Callable

import numpy as np

from lfbp_core import Geometry
from lfbp_core.fbp.filters import ramp
from lfbp_core.geometry.vectors import split_vectors
from lfbp_core.support.arrays import Array, Float32, length, unit

Work = Callable[[], Array]


def astra_backprojection(views: Float32, geometry: Geometry) -> Work:
    """With ASTRA's fastest CPU projector for the beam, on its one thread. Its fan weights differ from ours."""
    import astra

    scale = np.array([1, -1]) / geometry.volume.voxel_size[2]
    vectors = (geometry.vectors.reshape(-1, 4, 3)[:, :3, :2] * scale).reshape(-1, 6)
    kind, kernel = ("fanflat_vec", "line_fanflat") if geometry.beam == "cone" else ("parallel_vec", "linear")
    rays = astra.create_proj_geom(kind, geometry.detector_shape[1], vectors)
    grid = astra.create_vol_geom(*geometry.volume.shape[1:])
    config = astra.astra_dict("BP")
    config["ProjectorId"] = astra.create_projector(kernel, rays, grid)
    config["ProjectionDataId"] = astra.data2d.create("-sino", rays, views[:, 0])
    config["ReconstructionDataId"] = image = astra.data2d.create("-vol", grid)
    algorithm, gap = astra.algorithm.create(config), length(vectors[0, 4:]) / geometry.magnification[0]

    def work() -> Array:
        astra.algorithm.run(algorithm)
        return astra.data2d.get_shared(image)[None] * gap

    return work


def rtk(views: Float32, geometry: Geometry, whole_fdk: bool, threads: int) -> Work:
    """RTK's weighted back-projection, or all of its FDK. RTK turns about y, so our (x, y, z) is its (x, -z, y)."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
    to_rtk = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])
    orbit = RTK.ThreeDCircularProjectionGeometry.New()
    sources, middles, across, down = (part @ to_rtk.T for part in split_vectors(geometry))
    for source, middle, u, v in zip(sources, middles, unit(across), unit(down), strict=True):
        points = [itk.Point[itk.D, 3](point.tolist()) for point in (source, middle)]
        orbit.AddProjection(*points, *(itk.Vector[itk.D, 3](axis.tolist()) for axis in (u, v)))

    def image_of(array: Array, spacing: list[float]):
        image = itk.image_from_array(array)
        image.SetSpacing(spacing)
        image.SetOrigin([-step * (side - 1) / 2 for step, side in zip(spacing, array.shape[::-1], strict=True)])
        return image

    (depth, height, width), (step_z, step_y, step_x) = geometry.volume.shape, geometry.volume.voxel_size
    stack, kind = image_of(views, [length(across[0]).item(), length(down[0]).item(), 1.0]), itk.Image[itk.F, 3]
    method = (
        RTK.FDKConeBeamReconstructionFilter[kind] if whole_fdk else RTK.FDKBackProjectionImageFilter[kind, kind]
    )

    def work() -> Array:
        engine = method.New()
        engine.SetInput(0, image_of(np.zeros((height, depth, width), np.float32), [step_x, step_z, step_y]))
        engine.SetInput(1, stack)
        engine.SetGeometry(orbit)
        engine.Update()
        return itk.array_from_image(engine.GetOutput())[::-1].swapaxes(0, 1)

    return work


def algotom_fbp(views: Float32, degrees: Array, threads: int) -> Work:
    from algotom.rec.reconstruction import fbp_reconstruction

    options = {"filter_name": None, "apply_log": False, "gpu": False, "ncore": threads}
    center, angles = (views.shape[2] - 1) / 2, np.deg2rad(degrees)
    return lambda: fbp_reconstruction(views, center, angles=angles, **options).swapaxes(0, 1)


def scikit_image_fbp(views: Float32, degrees: Array) -> Work:
    from skimage.transform import iradon

    return lambda: iradon(views[:, 0].T, degrees)[None]


def finufft_gridding(views: Float32, degrees: Array, threads: int, oversampling: float) -> Work:
    """FBP as synchrotrons do it: in single precision, to 1e-3, with two slices as one complex image."""
    import finufft
    import scipy.fft

    count, rows, side = views.shape
    angles, frequencies = np.deg2rad(degrees), np.fft.fftfreq(2 * side)

    def work() -> Array:
        cosines, sines = np.cos(angles), -np.sin(angles)
        middle = (side - 1) / 2 + (side // 2 - (side - 1) / 2) * (cosines + sines)
        response = ramp(2 * side)[np.abs(np.rint(frequencies * 2 * side)).astype(int)] * np.sinc(frequencies) ** 2
        phases = (2 * np.pi * np.outer(middle, frequencies)).astype(np.float32)
        factors = (np.cos(phases) + 1j * np.sin(phases)) * (response * np.pi / count / (2 * side)).astype(
            np.float32
        )
        plan = finufft.Plan(1, (side, side), eps=1e-3, dtype="complex64", nthreads=threads, upsampfac=oversampling)
        plan.setpts(
            *(np.outer(part, 2 * np.pi * frequencies).astype(np.float32).ravel() for part in (sines, cosines))
        )
        volume = np.empty((rows, side, side), dtype=np.float32)
        for row in range(0, rows, 2):
            spectrum = scipy.fft.fft(views[:, row] + 1j * views[:, row + 1], 2 * side, workers=threads)
            spectrum *= factors
            image = plan.execute(spectrum.ravel())
            volume[row], volume[row + 1] = image.real, image.imag
        return volume

    return work
