"""Reads users' data: surveys, tracks, outlines and initial states.

Every table takes one path. `opening` turns a text file, a workbook, a GIS file or a data frame into a `table.Table`,
which holds a pandas data frame. `selection` then finds its `columns`, and keeps the rows that are organisms. `cells`
turns their values into numbers, and `coordinates` turns those into true lengths.

Only `choice`, `frames`, `npy`, `sources` and `starts` are imported with the package, so that a simulation does not wait
for pandas.
"""
