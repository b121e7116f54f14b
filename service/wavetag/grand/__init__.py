"""All that is GRAND's own."""
