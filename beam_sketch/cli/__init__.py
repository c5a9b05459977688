"""What does the command do?"""
