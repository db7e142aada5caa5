"""Configs, force-field files and stored runs."""
