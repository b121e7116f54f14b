"""The wire format: packets in, tags out."""
