"""Offline studies: reconstruction of files, calibration and validation."""
