"""The one likelihood, as arrays: its value, gradient and Hessian for a batch of data sets."""
