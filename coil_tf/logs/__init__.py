"""Other people's files in, a `Log` out. Nothing here imports TensorFlow."""
