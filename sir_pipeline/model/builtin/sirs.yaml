description: SIR with waning immunity
compartments: [S, I, R]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per time}
  k: {description: recovery rate, unit: per time}
  w: {description: rate at which immunity wanes, unit: per time}
flows:
  S -> I: b * S * I / N
  I -> R: k * I
  R -> S: w * R
