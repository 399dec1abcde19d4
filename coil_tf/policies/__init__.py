"""A policy is described once, by its `Design`: inputs, an encoder and a head, whose maths is written in `Ops`.

The Keras `Policy`, the NumPy `Actor` and every export run that description.
"""
