"""The running service: its start, its loop, its log and its reloads."""
