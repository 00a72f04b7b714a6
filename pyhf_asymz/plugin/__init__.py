"""All that imports pyhf: the optimizer, the export and the cross-check."""
