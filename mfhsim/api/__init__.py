"""The public functions. They validate once, here, and convert to the user's units."""
