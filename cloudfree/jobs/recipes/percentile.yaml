# The 40th percentile of nearly clear Sentinel-2 L1C scenes, with no pixel mask (Jehle).
source: cdse
sensor: sentinel2-l1c
max-cloud: 5
mask: none
rule: p40
