format_version: 1
geometry:
  kind: cone
  detector:
    shape: [14, 20]
    pixel_size: [2.0]
  volume:
    shape: [4, 12, 12]
    voxel_size: [1.0, 1.0, 1.0]
    center: [0.0, 0.0, 0.0]
  angles: {count: 8}
  source_origin: 60.0
  source_detector: 120.0
beam: cone
recipe:
  data:
    phantom: mixed
    specimen: {}
    samples: 4
    validation: 0.15
    snr_db: 25.0
  filter: {sharing: shared, dimensions: auto, weights: auto, padding: edge, smoothness: 0.0001,
    passes: 2, nonnegative: true, edge_prior: true}
  training: {steps: 12, seed: 0, learning_rate: 0.1}
validation: null
