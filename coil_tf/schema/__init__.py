"""What a log's columns mean: fitted once, stored with the run, and applied to every later table or row.

A controller reads by it too, so nothing here needs Arrow.
"""
