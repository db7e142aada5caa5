"""Reads and writes text files, and reads the structure and data files of other programs."""
