# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: How layout, reach and movement change an outbreak among 2,000 people
model: city
parameters:
  people: 2000
  size: 100
  shape: [square, circle]
  layout: [uniform, clusters]
  cluster_sd: 8
  move_sd: [0, 1]        # still, and moving
  radius: [1, 1.5, 2, 2.5, 3, 4]
  p_infect: 1
  p_recover: 0.1
initial: {I: 1}
time: {end: 120}
replicates: 32
seed: 1
outputs:
  city: {at: {shape: circle, layout: clusters, move_sd: 1, radius: 2}}
  curves: {at: {radius: 2}}
  peaks:
  report:
