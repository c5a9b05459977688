"""How do records in any order become whole columns?"""
