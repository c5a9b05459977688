"""How does work run on Beam?"""

# Whichever step is imported, its elements must find their coder.
from beam_sketch.engine import coders as coders
