"""The only code that imports pyhf. It never calls the likelihood that it is there to check."""
