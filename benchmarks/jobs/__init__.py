"""Jobs that are timed in today's code and in a release's, and so use only what both have."""
