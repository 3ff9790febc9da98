"""What a reconstruction returns, how it is put together, and how it compares with a known drift."""
