"""How is a sketch drawn, cut and merged, and its error estimated?"""
