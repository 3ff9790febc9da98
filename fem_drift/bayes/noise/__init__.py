"""The errors of the readings: white, correlated in space or in time, and outliers."""
