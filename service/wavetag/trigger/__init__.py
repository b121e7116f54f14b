"""The path from packet to tag. Nothing here owns a socket or a file."""
