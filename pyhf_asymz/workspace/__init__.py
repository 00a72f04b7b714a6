"""Read, patch and validate: JSON in, a checked workspace out."""
