"""From the bytes of an R data file to the columns of a data frame."""
