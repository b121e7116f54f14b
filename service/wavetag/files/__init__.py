"""Opening and saving any file, and the formats that are wavetag's own."""
