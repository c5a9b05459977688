"""Which of the files that were found make up the matrix, and how do they fit together?"""
