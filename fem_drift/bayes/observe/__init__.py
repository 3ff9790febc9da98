"""From a state to the readings that were taken of it."""
