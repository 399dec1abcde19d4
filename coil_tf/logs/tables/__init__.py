"""Tables with a row a step: their files, cells, columns' roles and episodes."""
