"""`check`: our answer beside those of pyhf's own likelihood, fits and toys."""
