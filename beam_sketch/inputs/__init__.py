"""How do files and tables become blocks?"""
