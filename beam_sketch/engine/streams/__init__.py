"""How does an endless input become stored results, with nothing lost and nothing stored twice?"""
