studies:
  - config/studies/*.yaml
