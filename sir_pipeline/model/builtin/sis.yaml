description: Recovery without immunity
compartments: [S, I]
infected: [I]
parameters:
  b: {description: transmission rate, unit: per time}
  k: {description: recovery rate, unit: per time}
flows:
  S -> I: b * S * I / N
  I -> S: k * I
