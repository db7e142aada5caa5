"""The tasks that compute a force field."""
