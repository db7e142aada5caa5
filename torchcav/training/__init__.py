"""Reads labelled quantum-chemistry data, and trains and evaluates surfaces on them."""
