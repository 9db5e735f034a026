"""A solved field, and what is read from it at full size."""
