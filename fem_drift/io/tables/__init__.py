"""Tables of numbers, from the file to the chosen columns.

``reader`` drives these steps:

1. ``layouts`` (text, with ``delimited``) or ``workbook`` gives rows of cells. A new kind of text
   file is one function in ``layouts``.
2. ``columns`` finds the header and chooses the columns; ``ambiguity`` refuses a doubtful choice.
3. ``footers`` sets summary rows aside, and ``cells`` turns the rest into numbers.
4. ``stacking`` notices several runs in one table.

``coefficient`` makes a function of a table in the problem file, and
``series`` reads loggers' records.
"""
