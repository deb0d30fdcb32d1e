"""The private PostgreSQL server."""
