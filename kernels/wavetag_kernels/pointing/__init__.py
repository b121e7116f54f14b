"""Where a shower points: its axis from the amplitudes, and its place on the sky."""
