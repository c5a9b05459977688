"""How does an algorithm go over a big matrix?"""
