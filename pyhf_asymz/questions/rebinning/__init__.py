"""Which binning gives the highest Z0?"""
