"""The unknowns, as named blocks of parameters. Each kind of block is one module."""
