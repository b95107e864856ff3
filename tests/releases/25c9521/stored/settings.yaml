# Settings for lfbp. Use them with --settings. Paths start from this file's folder.
geometry:
  kind: cone
  source_origin: 100.0
  source_detector: 200.0
  angles: {count: 12}
  detector:
    shape: [6, 16]
    pixel_size: 2.0
  volume:
    shape: [4, 12, 12]
    voxel_size: 1.0
air: 40000.0
filter: hann
dtype: uint16
preview: false
once: true
settle: 0
accept: [starvation]
