"""How does each format become blocks? A file for each."""
