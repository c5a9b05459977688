"""How is one unbiased sketch made from others: summed, thinned or rounded?"""
