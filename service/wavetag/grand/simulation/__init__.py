"""Stand-ins for that DAQ."""
