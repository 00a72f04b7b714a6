"""Which signal strengths can be excluded?"""
