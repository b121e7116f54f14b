"""Saving a live stream of packets, of tags, or of what a gate keeps."""
