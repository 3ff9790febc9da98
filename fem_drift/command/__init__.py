"""The ``fem-drift`` command."""
