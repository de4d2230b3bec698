"""Assignment of roles to a table's columns, and conversion of their cells to values."""
