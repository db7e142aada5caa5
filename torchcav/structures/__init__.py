"""Boxes as ASE sees them: start states, conversions and calculators. ASE loads on use."""
