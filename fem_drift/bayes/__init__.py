"""The drift fitted through the forward model, with a credible band."""
