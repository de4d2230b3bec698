"""A plant with scheduling variables: its table of matrices, and where it is undetectable."""
