geometry:
  kind: tomosynthesis
  views: 21
  travel: 200
  source_origin: 150
  source_detector: 450
  detector: {shape: [72, 96], pixel_size: 1.5}
  volume: {shape: [12, 64, 64], voxel_size: 0.5}
data: {phantom: circles, circles: {count: [6, 12], radius: [0.04, 0.1]}, samples: 16}
training: {steps: 120}
