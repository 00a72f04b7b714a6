"""Read, patch and validate: JSON in, a checked description out."""
