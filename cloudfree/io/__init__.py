"""Networks, disks and text: HTTP and S3, waiting for hosts, the store, and what a run may take.

GDAL never opens a source's URL, so retries and credentials live here alone.
"""
