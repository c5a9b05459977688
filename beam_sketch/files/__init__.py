"""How are bytes fetched, locally and from object stores?"""
