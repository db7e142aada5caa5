"""What acts on the system from outside: thermostats, cavity loss and drives."""
