# One circle of a stacked scan. Its geometry, and its model, serve each part:
#   lfbp reconstruct PART1 PART2 PART3 --model MODEL -o whole.tif
geometry:
  kind: cone
  source_origin: 300
  source_detector: 600
  angles: {count: 180}
  detector: {shape: [64, 96], pixel_size: 2}
data: {snr_db: 25}
