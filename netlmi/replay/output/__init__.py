"""The outputs of a replay: CSV tables, the plot and the rows of the summary."""
