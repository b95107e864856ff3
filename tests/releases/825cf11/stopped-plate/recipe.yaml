geometry:
  kind: laminography
  tilt: 40
  source_origin: 60
  source_detector: 120
  angles: {count: 8}
  detector:
    shape: [14, 20]
    pixel_size: 2
  volume:
    shape: [4, 12, 12]
data: {samples: 4}
filter: {passes: 2}
training: {steps: 12}
