description: SIR with births, deaths, vaccination and waning immunity
compartments: [S, I, R]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per time}
  k: {description: recovery rate, unit: per time}
  mu: {description: birth and death rate, unit: per time}
  v: {description: share vaccinated at birth, max: 1}
  u: {description: vaccination rate of the susceptible, unit: per time, default: 0}
  w: {description: rate at which immunity wanes, unit: per time}
flows:
  S -> I: b * S * I / N
  I -> R: k * I
  R -> S: w * R
  -> S: (1 - v) * mu * N
  -> R: v * mu * N
  S -> R: u * S
  S ->: mu * S
  I ->: mu * I
  R ->: mu * R
