"""Building the extension, and keeping a database's copy of it current."""
