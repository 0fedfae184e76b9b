"""How lines are run: where they come from, the pipeline, and where their answers go."""
