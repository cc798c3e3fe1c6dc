"""From an SBML file to a study. Only `document.py` and `mathml.py` know libsbml."""
