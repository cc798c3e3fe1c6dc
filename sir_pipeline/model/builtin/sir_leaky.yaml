description: SIR in which vaccination cuts transmission and removes the susceptible
compartments: [S, I, R]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per time}
  k: {description: recovery rate, unit: per time}
  v: {description: vaccination rate and cut in transmission, max: 1}
flows:
  S -> I: b * (1 - v) * S * I / N
  I -> R: k * I
  S -> R: v * S
