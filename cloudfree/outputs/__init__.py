"""What a run leaves in its output folder: images, quick-looks and STAC."""
