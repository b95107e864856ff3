format_version: 1
geometry:
  kind: cone
  detector:
    shape: [20, 32]
    pixel_size: [2.0, 2.0]
    center: [9.5, 17.5]
  angles: {count: 24, start: 0.0, stop: 360.0}
  source_origin: 100.0
  source_detector: 200.0
  volume:
    shape: [20, 36, 36]
    voxel_size: [1.0, 1.0, 1.0]
    center: [0.0, 0.0, 0.0]
beam: cone
margins: [0, 4]
passes: []
nonnegative: true
recipe:
  data:
    phantom: mixed
    specimen:
      radius: 8.638848326860787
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
validation: {samples: 1, mse: 0.00011296490265522152, relative_mse: 1.225015125515743,
  export_difference: 1.890803247306394e-07}
files: {filter.onnx: 9c8aa4c982fc38c2097377311b04d5658e23dea96197190bca8e983019d63ca0,
  summary.npz: 0ea0fef0ecaf473980da84684b83f2c0006849d39e065e3161456db39853c36c, vectors.npy: 33ae2b8fbeeb2e6196647f9577ede07702d6840f99e53ff1d476e716210ea634}
seal: d569ed9fbe2f3cd9d84423ef771164acccb3c747e5c449124e422ce8ec1b8a37
