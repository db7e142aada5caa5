"""Labelled data, and the training and evaluation of surfaces on it."""
