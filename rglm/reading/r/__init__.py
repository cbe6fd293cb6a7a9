"""The files that R writes: .rds and .rda, and the text of write.table and write.csv."""
