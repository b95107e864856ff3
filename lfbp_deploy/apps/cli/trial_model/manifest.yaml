format_version: 2
geometry:
  kind: cone
  detector:
    shape: [8, 24]
    pixel_size: [2.0]
  angles: {count: 12}
  source_origin: 100.0
  source_detector: 200.0
  volume:
    shape: [8, 24, 24]
    voxel_size: [1.0, 1.0, 1.0]
    center: [0.0, 0.0, 0.0]
beam: cone
origins: {kind: geometry file, source_origin: geometry file, source_detector: geometry
    file, angles: geometry file, detector.shape: geometry file, detector.pixel_size: geometry
    file, detector.center: default, detector.roll: default, volume.shape: default,
  volume.voxel_size: default, volume.center: default}
reading: null
margins: [0, 0]
steps:
- {step: fbp, graph: filter.onnx}
recipe:
  data:
    phantom: parts
    specimen: {}
    samples: 1
    validation: 0.15
    snr_db: 25.0
  filter: {sharing: shared, dimensions: auto, weights: auto, padding: edge, smoothness: 0.0001,
    passes: 0, nonnegative: true, edge_prior: true}
  training: {steps: 0, seed: 0, learning_rate: 0.1, reduction: none}
versions: {lfbp: 0.1.0, numpy: 2.4.6, onnx: 1.24.0, torch: 2.13.0+cpu, python: 3.11.7}
validation: {samples: 1, mse: 0.0317176915705204, relative_mse: 0.2390313424706761,
  export_difference: 2.2768395524508378e-07}
files: {filter.onnx: bdcb6739e38fa98e9048f24099b183ea7021571e60320a499ff444452dad7bea,
  summary.npz: 96387347353ea37998470512b3736687e6d697ea43f3e5585cd0998dd9dc1a2b, vectors.npy: cde7e0b19721c62d0c1c996d2a93d989b902a1606dd1a5632f62269c48c2298e}
seal: 461d5de770961566e5b5c4300e6a037ea0262730b519022c85b4708866974cba
