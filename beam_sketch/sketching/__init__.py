"""What is Algorithm 1? The mathematics, on arrays alone."""
