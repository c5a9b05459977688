"""How does each kind of remote store answer? A file for each."""
