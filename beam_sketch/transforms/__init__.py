"""The Beam transforms, thin over `core` and `formats`."""

# Whichever transform is imported, its elements must find their coder.
from beam_sketch.transforms import coders as coders
