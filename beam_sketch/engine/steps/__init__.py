"""How does Algorithm 1 run on Beam? Its steps, as `SketchMatrix` applies them."""
