"""Tables with a row a step, read in stages: formats, cells, times, roles, episodes and imputation."""
