# The paper's laminography: a 2D filter and weights for each view.
geometry:
  kind: laminography
  source_origin: 5.0
  source_detector: 20.0
  tilt: 45
  angles: {count: 100}
  detector: {shape: [512, 512], pixel_size: 0.02}
  volume: {shape: [40, 400, 400], voxel_size: 0.005}
data:
  phantom: layers
  circles: {count: [30, 50], radius: [0.025, 0.09], thickness: 0.25}
  snr_db: 25
filter: {sharing: per_view, weights: per_pixel, padding: none, smoothness: 1e-4}
