"""Counters that the trigger fills, and the process that serves them."""
