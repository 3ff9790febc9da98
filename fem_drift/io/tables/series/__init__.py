"""Readings over time, from the files of loggers and spreadsheets.

``reader`` drives these steps:

1. ``sheet`` finds the header, the body and the time columns of each file.
2. ``stamps`` turns those columns into times; ``calendar`` tells day from month.
3. ``sensors`` makes a record of each sensor's readings, with ``headers`` for positions and units.
4. ``cleaning`` puts all records on one clock with ``clocks``, and checks each with ``screening``.
"""
