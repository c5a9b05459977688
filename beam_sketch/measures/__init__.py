"""How good is a sketch?"""
