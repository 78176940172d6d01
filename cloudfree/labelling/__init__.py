"""The labelling tool: a local web page on which clusters of a scene are given classes."""
