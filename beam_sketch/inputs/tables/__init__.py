"""How do columns become entries?"""
