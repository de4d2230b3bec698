# A car that turns. Wheel speed and yaw rate are measured in every period; the GPS is late and lossy.
scheduling:
  speed: {range: -5..40, design_range: 5..30}
  yaw_rate: {range: -1.5..1.5, design_range: -0.5..0.5}
plant:
  continuous: true
  period: 50Hz
  states: [east, north, cos_heading, sin_heading]
  A: [0 0 speed 0; 0 0 0 speed; 0 0 0 -yaw_rate; 0 0 yaw_rate 0]
  disturbance_rms: [0.2, 0.2, 0.02, 0.02]  # the noise of the wheel speed, and of the gyro
  initial_error: [10, 10, 2, 2]            # 10 m, and any heading whatever the initial estimate
outputs: {names: [east, north]}
sensors:
  gps: {C: [1 0 0 0; 0 1 0 0], axes: [east, north], noise_rms: 0.5, rate: 5Hz, max_lost: 1, delays: 100ms..160ms}
