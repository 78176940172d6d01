"""The labelling tool: a local web page on which clusters of a pass are given classes."""
