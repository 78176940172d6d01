# The yearly median NDVI of Sentinel-2 L2A, masked by SCL and s2cloudless (Zimmerle 2025).
sensor: sentinel2-l2a
max-cloud: 25
mask: [scl, s2cloudless|cldprb|none]
threshold: 40
bands: ndvi
rule: median
period: year
crs: EPSG:4326
