"""The Beam transforms, thin over `core` and `formats`."""
