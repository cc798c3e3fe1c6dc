description: SIR with births and deaths
compartments: [S, I, R]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per time}
  k: {description: recovery rate, unit: per time}
  mu: {description: death rate, unit: per time}
  births: {description: birth rate, unit: per time, default: mu}
flows:
  S -> I: b * S * I / N
  I -> R: k * I
  -> S: births * N
  S ->: mu * S
  I ->: mu * I
  R ->: mu * R
