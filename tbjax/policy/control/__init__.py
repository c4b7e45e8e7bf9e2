"""Optimal control: the best course of a parameter over time."""
