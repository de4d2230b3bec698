# In an outage of 26 periods the encoder may wrap unnoticed. A torque of 15 is saturated.
plant:
  continuous: true
  period: 0.1
  states: [counts, rate]
  A: [0 1; 0 0]
  B: [0; 20]
  Bw: [0; 1]
  disturbance_rms: 50
inputs:
  torque: {known: true, valid: [-10, 10]}
outputs: {names: [counts]}
sensors:
  encoder: {C: [1 0], noise_rms: 1, delays: 0..1, wrap: 256}
network: {gaps: 1..2}
