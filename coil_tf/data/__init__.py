"""Episodes: their spec, the readers, and the TFRecord store. Nothing here imports TensorFlow."""
