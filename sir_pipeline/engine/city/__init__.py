"""Individuals who move about and infect their neighbours."""
