# A vehicle in the plane. Odometry is fast but cannot see position; GPS is late and often lost.
plant:
  continuous: true
  period: 0.1                       # seconds
  states: [east, north, v_east, v_north]
  A: [[0, 0, 1, 0],
      [0, 0, 0, 1],
      [0, 0, 0, 0],
      [0, 0, 0, 0]]
  Bw: [[0, 0], [0, 0], [1, 0], [0, 1]]
  disturbance_rms: 0.5              # unknown acceleration, m/s²
outputs:
  names: [east, north]
  C: [[1, 0, 0, 0], [0, 1, 0, 0]]
sensors:
  odo_east:  {C: [0, 0, 1, 0], noise_rms: 0.05, delays: 0}
  odo_north: {C: [0, 0, 0, 1], noise_rms: 0.05, delays: 0}
  gps_east:  {C: [1, 0, 0, 0], noise_rms: 0.5, delays: 1..3, max_silence: 10}
  gps_north: {C: [0, 1, 0, 0], noise_rms: 0.5, delays: 1..3, max_silence: 10}
network:
  gaps: 1..2                        # periods between updates
  packets: [[odo_east, odo_north], [gps_east, gps_north]]
