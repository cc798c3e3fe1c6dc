description: SIR in which contacts grow with the population
compartments: [S, I, R]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per person per time}
  k: {description: recovery rate, unit: per time}
flows:
  S -> I: b * S * I
  I -> R: k * I
