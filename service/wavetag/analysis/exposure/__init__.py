"""What the selection really kept: showers thrown into a recorded stream, and the flux."""
