"""Events from a reader, through the service's own pipeline, to tags."""
