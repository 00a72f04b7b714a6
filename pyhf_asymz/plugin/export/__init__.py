"""`to_pyhf`: floors, smooth responses and correlations, built inside pyhf."""
