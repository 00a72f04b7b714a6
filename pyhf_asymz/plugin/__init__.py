"""All that imports pyhf, with a folder for each feature: `optimizer`, `export` and `check`."""
