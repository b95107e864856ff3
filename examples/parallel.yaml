# The paper's parallel beam: one 1D filter, no weights, no padding.
geometry:
  kind: parallel
  angles: {count: 360, stop: 180}
  detector: {shape: 512, pixel_size: 0.002}
  volume: {shape: [400, 400], voxel_size: 0.002}
data: {phantom: circles, snr_db: 25}
filter: {sharing: shared, weights: none, padding: none, smoothness: 1e-3}
training: {steps: 200}
