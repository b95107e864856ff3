# The paper's elliptical fan beam: a 1D filter and weights for each view.
geometry:
  kind: elliptical
  source_origin: [4.5, 12.0]
  source_detector: [9.0, 24.0]
  angles: {count: 360}
  detector: {shape: 512, pixel_size: 0.015}
  volume: {shape: [400, 400], voxel_size: 0.005}
data: {phantom: circles, snr_db: 25}
filter: {sharing: per_view, weights: per_pixel, padding: none, smoothness: 1e-4}
training: {steps: 200}
