"""One account of the detector over time: when it was live, and what was wrong with it."""
