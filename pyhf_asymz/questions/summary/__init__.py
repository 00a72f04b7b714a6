"""Which channels give the sensitivity, and which systematics limit it?"""
