# The geometry of the paper's LEGO scan, binned by 15 rather than 3. Training sees only circles.
# For the paper's size, use a detector of 1000 x 1000 at 0.3 and a volume of 125 x 1000 x 1000 at 0.0831.
geometry:
  kind: laminography
  source_origin: 360
  source_detector: 1300
  tilt: 17.1
  angles: {count: 72}
  detector: {shape: [200, 200], pixel_size: 1.5}
  volume: {shape: [25, 200, 200], voxel_size: 0.4154}
data: {phantom: circles, snr_db: 30}
