"""The server core that the labelling page and the viewer share."""
