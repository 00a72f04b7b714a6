"""The lowest of several minima."""
