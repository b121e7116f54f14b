"""What describes a site: its configuration and its antennas."""
