"""Long work: in parallel, with a progress bar, and kept on disk as it finishes."""
