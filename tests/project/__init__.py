"""Tests of the repository as a whole: manual, scripts, wheel and public interface."""
