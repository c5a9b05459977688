"""What can a pipeline apply?"""
