# The 16-day maximum of daily MOD09GA, masked by a trained classifier (MaxComp).
source: earthdata
sensor: mod09ga
mask: trained
# Give your own polygons of cloud and land with --labels.
labels: state
# The better of these masks the scenes. svm alone is MaxComp-1, and unet MaxComp-2.
model: [svm, forest]
train:
  bands: [B1, B2, B3, B4, B5, B6, B7]
  samples: 50000
  context: 0
  cloud-only: true
bands: [B1, B2, B3, B7, ndvi]
index: composite
rule: [max, mean, median]
period: 16d
# For the study's files, add "dtype: float32" and "nodata: -0.999999".
