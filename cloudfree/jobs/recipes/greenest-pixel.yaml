# The greenest Sentinel-2 L1C observation that a CART calls clear, and P20 over water (Jehle).
source: cdse
sensor: sentinel2-l1c
max-cloud: 5
mask: trained
# qa60-b10 adds the cirrus band. Catalogues have no QA60, hence the second choice.
labels: qa60|cloud-score
model: cart
train:
  bands: [B2, B3, B4, B5, B6, B7, B8, B9, B10, B11, B12]
  max-cloud: 25
  max-scenes: 30
  samples: 500
  context: 0
  cloud-only: true
# The study's optional disc of 2 pixels is a buffer of 20.
buffer: 0
rule: greenest
water: true
