description: Infection without recovery
compartments: [S, I]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per time}
flows:
  S -> I: b * S * I / N
