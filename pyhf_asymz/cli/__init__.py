"""Options in, report out. No statistics here."""
