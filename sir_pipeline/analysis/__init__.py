"""Numbers in, numbers and tables out. Nothing here draws."""
