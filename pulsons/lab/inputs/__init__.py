"""Reading users' files: scenarios and tables."""
