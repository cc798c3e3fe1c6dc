"""A page for each study, as HTML and as LaTeX, and a gallery of them."""
