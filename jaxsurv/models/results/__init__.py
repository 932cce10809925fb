"""What every result shares: coefficient tables, intervals, queries and printing."""
