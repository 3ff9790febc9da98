"""Reasons to doubt a result, and the state of the paper's assumptions."""
