# The paper's circular fan beam: one 1D filter and one set of weights.
geometry:
  kind: fan
  source_origin: 2.5
  source_detector: 5.0
  angles: {count: 360}
  detector: {shape: 1024, pixel_size: 0.01}
  volume: {shape: [400, 400], voxel_size: 0.005}
data: {phantom: circles, snr_db: 25}
filter: {sharing: shared, weights: per_pixel, padding: none, smoothness: 1e-4}
training: {steps: 200}
