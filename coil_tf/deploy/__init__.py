"""A policy for other runtimes: SavedModel, ONNX, TFLite and TF-Agents."""
