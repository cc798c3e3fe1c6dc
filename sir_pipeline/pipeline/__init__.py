"""What the workflow needs to know and do, so that the Snakefile itself holds no logic."""
