description: SIR in a closed population
compartments: [S, I, R]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per time}
  k: {description: recovery rate, unit: per time}
flows:
  S -> I: b * S * I / N
  I -> R: k * I
