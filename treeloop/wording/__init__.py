"""A summary in words: for the terminal, the report, the dashboard and the plots alike."""
