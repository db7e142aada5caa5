"""Configs, force-field files and surface files: their schemas, presets and overrides."""
