"""Latency, measured from outside."""
