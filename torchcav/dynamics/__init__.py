"""Integrators, thermostats and the rollout that repeats them."""
