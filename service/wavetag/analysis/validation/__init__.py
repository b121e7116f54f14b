"""Measuring what the selection keeps, and repeating the paper's studies."""
