"""All that is specific to GRAND: its ROOT and .dat files, its DAQ's messages, and the bridge."""
