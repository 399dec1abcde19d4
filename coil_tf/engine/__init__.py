"""What every learner runs on: its plan, named batches, the compiled loop, optimisers and checkpoints."""
