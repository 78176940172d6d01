"""What a run leaves in its output folder: images, quick-looks, STAC and the report."""
