"""The extension, as it is used from psql."""
