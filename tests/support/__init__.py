"""Code that several test files share. It holds no tests."""
