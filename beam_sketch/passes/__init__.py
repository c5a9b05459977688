"""What are the singular vectors of a big matrix?"""
