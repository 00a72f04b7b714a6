"""The one minimiser, and the search for the lowest minimum."""
