# Every matrix depends on a scheduling variable: A, B, a sensor's C and D, and an output's C.
scheduling:
  speed: {range: 0..4, design_range: 1..3}
  gain: 0.8..1.2
plant:
  continuous: true
  period: 0.1
  states: [offset, angle]
  A: "[0, speed; 0, -0.5]"
  B: "[0; gain]"
  disturbance_rms: [0.05, 0.1]
inputs:
  steering: {known: true}
outputs: {C: "[1, 0; 1, 0.5*speed]", names: [lateral, preview]}
sensors:
  camera: {C: "[1, 0.1*speed]", noise_rms: 0.05, rate: 10Hz, max_lost: 1, delays: 0..2}
  gyro: {C: "[0, -0.5]", D: "[gain]", noise_rms: 0.05, rate: 10Hz, max_lost: 1, delays: 0}
