"""The questions that users ask: significance, toys, scan, summary and projection."""
