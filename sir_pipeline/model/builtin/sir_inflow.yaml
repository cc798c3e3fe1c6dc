description: SIR in a population that grows as exp(t), with newcomers partly vaccinated
compartments: [S, I, R]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per time}
  k: {description: recovery rate, unit: per time}
  v: {description: share of newcomers vaccinated, max: 1}
flows:
  S -> I: b * S * I / N
  I -> R: k * I
  -> S: (1 - v) * N
  -> R: v * N
