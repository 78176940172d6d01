"""What people use: the command line, the Python functions, the viewer and the labelling page."""
