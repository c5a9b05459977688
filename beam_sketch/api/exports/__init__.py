"""How do a sketch or vectors become one file that other tools open?"""
