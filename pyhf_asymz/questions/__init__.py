"""One folder for each question that a user asks, with its computation, result and plot."""
