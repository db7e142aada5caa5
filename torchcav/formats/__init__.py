"""Text files as people save them, and the structure and data files of other programs."""
