"""What are the principal components of a matrix, and the vectors of its columns?"""
