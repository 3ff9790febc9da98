"""Problem files, data files and result folders."""
