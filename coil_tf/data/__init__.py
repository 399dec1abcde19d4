"""Episodes as we keep them: their spec, the TFRecord store and `Dataset`. Nothing here imports TensorFlow."""
