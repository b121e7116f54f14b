"""The readers of GRAND's files."""
