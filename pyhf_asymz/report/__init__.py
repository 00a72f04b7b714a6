"""Tables, JSON, plots and files. Nothing here knows any statistics."""
