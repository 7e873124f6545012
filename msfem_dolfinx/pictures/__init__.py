"""Pictures of fields and solutions, on any number of ranks."""
