"""What is Z0 over a signal grid, or for each candidate selection?"""
