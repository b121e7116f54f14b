"""Studies of a site: calibration, validation and plots."""
