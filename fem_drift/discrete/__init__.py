"""Finite element plumbing: quadrature, assembly, ownership of unknowns and linear solves."""
