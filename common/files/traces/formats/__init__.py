"""Each kind of log, turned into a table of named columns."""
