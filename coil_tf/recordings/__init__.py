"""Checks on a policy that was trained on a robot's recordings: does it set off, and has it learned each task?"""
