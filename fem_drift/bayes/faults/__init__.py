"""Tests of a fit against what the user stated, by setting one fault at a time free."""
