"""Workspace to likelihood, to independent parts, to the models of the paper."""
