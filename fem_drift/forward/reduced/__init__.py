"""The forward model for long records: a Galerkin projection on a rational Krylov space."""
