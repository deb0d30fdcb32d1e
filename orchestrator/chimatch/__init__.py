"""Probabilistic cross-matching of sky catalogues in PostgreSQL."""
