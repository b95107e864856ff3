# A helical scan of a long part: four turns at a pitch of 0.8 detector heights. The model serves a helix of any length.
geometry:
  kind: helical
  source_origin: 300
  source_detector: 600
  feed: 51.2
  angles: {count: 720, stop: 1440}
  detector: {shape: [64, 96], pixel_size: 2}
data: {snr_db: 25}
