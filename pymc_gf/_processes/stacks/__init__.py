"""Several fields of one kind, such as one for each year, and their correlation."""
