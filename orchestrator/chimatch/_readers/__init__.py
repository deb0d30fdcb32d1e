"""Catalogue files of every format, as named columns and batches of arrays. `opening` is the way in."""
