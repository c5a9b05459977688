"""A sketch or vectors as one file that other tools open."""
