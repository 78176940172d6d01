# The first quartile of each quarter of Sentinel-2 L2A, as in the Copernicus mosaics.
sensor: sentinel2-l2a
mask: scl
scl-keep: [2, 4, 5, 6, 11]
one-a-day: true
rule: p25
period: quarter
