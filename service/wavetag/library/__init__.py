"""The fit as a Python library. Nothing here loads ZeroMQ or the command line."""
