"""All network access. GDAL never opens a URL, so retries and credentials live here alone."""
