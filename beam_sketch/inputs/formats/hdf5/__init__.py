"""How does an AnnData or Cell Ranger file become blocks?"""
