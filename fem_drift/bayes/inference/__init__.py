"""The one driver, its optimiser, the marginal likelihood and the posterior."""
