"""The bridge between that DAQ and the service."""
