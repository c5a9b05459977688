"""How do lines become cells?"""
