"""The maths of the χ-match, on numpy arrays. Private: its names may change in any release."""
