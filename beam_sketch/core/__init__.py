"""The mathematics, on arrays alone: no files and no Beam."""
