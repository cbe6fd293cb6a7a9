"""Excel workbooks, .xlsx and .xls, which calamine reads."""
