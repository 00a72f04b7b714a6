"""One fit: from a start to the nearest minimum."""
