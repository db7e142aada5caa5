"""Gradients of an objective by three estimators, and optimization with them."""
