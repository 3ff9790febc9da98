"""From measurements to the few numbers that the methods need."""
