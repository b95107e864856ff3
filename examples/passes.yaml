# Three correction passes, in the paper's laminography at half its size. Objects lie at random depths.
geometry:
  kind: laminography
  source_origin: 5.0
  source_detector: 20.0
  tilt: 45
  angles: {count: 48}
  detector: {shape: [256, 256], pixel_size: 0.04}
  volume: {shape: [20, 200, 200], voxel_size: 0.01}
data: {phantom: mixed, samples: 96, snr_db: 30}
filter: {passes: 3, padding: zero}
training: {learning_rate: 0.07}
