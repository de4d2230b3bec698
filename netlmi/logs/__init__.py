"""Read recordings and write CSV in batches, so that memory use is independent of the log's size.

`options` declares the user's options, and `recording` opens a log with them. The data then passes
through these stages:

1. `formats` converts a file, a bag or a DataFrame to tables, which yield typed DataFrames.
   `columns` assigns a role to each column, and converts the values.
2. `rows` builds one numeric row for each sample, with the times from `time.table_times`.
3. `log` merges the tables into one stream, ordered by arrival. `window` restricts the stream to a
   time window, and `sources` counts the readings that the recording flags as invalid.
4. `time.clock` maps the log's times to the estimator's steps, and `arrivals` checks their order.
5. `batches` groups the rows by the period in which the estimator receives them.
"""
