description: SEIR, with optional births, deaths and waning immunity
compartments: [S, E, I, R]
infected: [E, I]
parameters:
  b: {description: transmission rate, unit: per time}
  sigma: {description: rate of becoming infectious, unit: per time}
  k: {description: recovery rate, unit: per time}
  mu: {description: birth and death rate, unit: per time, default: 0}
  w: {description: rate at which immunity wanes, unit: per time, default: 0}
flows:
  S -> E: b * S * I / N
  E -> I: sigma * E
  I -> R: k * I
  R -> S: w * R
  -> S: mu * N
  S ->: mu * S
  E ->: mu * E
  I ->: mu * I
  R ->: mu * R
