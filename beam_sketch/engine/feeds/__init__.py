"""How does an endless input become entries, with nothing lost and nothing read twice?"""
