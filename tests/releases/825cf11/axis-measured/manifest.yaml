format_version: 1
geometry:
  kind: cone
  detector:
    shape: [20, 32]
    pixel_size: [2.0, 2.0]
    center: [9.5, 17.5]
    roll: -0.03
  angles: {count: 24, start: 0.0, stop: 360.0}
  source_origin: 100.0
  source_detector: 200.0
  volume:
    shape: [20, 32, 32]
    voxel_size: [1.0, 1.0, 1.0]
    center: [0.0, 0.0, 0.0]
beam: cone
margins: [0, 0]
passes: []
nonnegative: true
recipe:
  data:
    phantom: mixed
    specimen:
      radius: 8.638848326860785
      peak: 0.7655602097511292
      spectrum: [-6.687, -5.979, -6.258, -3.55]
    samples: 1
    validation: 0.15
    noise:
      sigma: 0.14658551094360875
      growth: 2.0
      correlation: [0.8, 0.8]
  filter: {sharing: shared, dimensions: 1, weights: auto, padding: edge, smoothness: 0.0001,
    passes: 0, nonnegative: true, edge_prior: true}
  training: {steps: 2, seed: 0, learning_rate: 0.1}
versions: {lfbp: 0.1.0, numpy: 2.4.6, onnx: 1.24.0, torch: 2.13.0+cpu, python: 3.11.7}
validation: {samples: 1, mse: 9.572207636665553e-05, relative_mse: 0.8201325857767336,
  export_difference: 2.617840380025882e-07}
files: {filter.onnx: 11a7c3d1d5448e9acf44aa9bd574b7bcd5a6738eee4174ea6830eeb32f024649,
  summary.npz: 92483a39986653269bc8a7f91fdd74b769e4b030a9a0de5e48eb0ca5eab7aeb2, vectors.npy: 500c943d2cb15a5a6bdde40ed037197405d7cbf3decb43e5ae99e9c8caac556f}
seal: 546d4e209a0cb8b7d31644c5581616557de99e4f7a64dd3bed7e1afce676a4d6
