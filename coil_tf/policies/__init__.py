"""The policy: as plain arrays, as TensorFlow functions, and as a Keras model that returns a TFP distribution."""
