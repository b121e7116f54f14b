"""The pictures of events and of runs, and what all pages share."""
