"""The assessments that need labels: masks, land cover and areas."""
