"""How much more data gives 3σ or 5σ?"""
