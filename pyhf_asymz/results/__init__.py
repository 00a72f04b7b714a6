"""The immutable results: their fields, and the tables that show them."""
