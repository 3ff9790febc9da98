"""Inference on long series on an interval, at a cost that grows linearly with the record."""
