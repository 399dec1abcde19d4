"""How good a policy is: rollouts where there is a simulator, and checks where there is none."""
