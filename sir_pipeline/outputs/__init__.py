"""What a study can ask for under `outputs`. Importing these modules is quick: each loads its tools when it runs."""
