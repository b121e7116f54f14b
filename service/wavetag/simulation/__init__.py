"""A stand-in for the detector."""
