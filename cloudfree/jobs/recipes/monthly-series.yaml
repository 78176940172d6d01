# A whole image for every month, with an error for every pixel, from a fit through time.
period: month
rule: smooth
fill: estimate
fill-days: 90
stack: true
