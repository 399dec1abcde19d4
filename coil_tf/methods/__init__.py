"""One module a method, with a `train(job)` that returns the policy. `recipes` holds each one's settings."""
