# cloudfree composite deployments/example-job.yaml --out bolzano
source: planetary-computer
bbox: [11.25, 46.42, 11.45, 46.55]
start: 2024-06
end: 2024-08
period: month
bands: [red, green, blue, ndvi]
rule: [median, greenest]
