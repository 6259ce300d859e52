# A first, cautious run of an FR3 with a wrist camera. Read docs/fr3.md before it.
#   ros2 launch trace_recon fr3.launch.py config:=fr3.yaml camera:=d405 host:=ADDRESS out:=DIR
# Positions are in metres, in the arm's base frame.
mission:
  budget: 120
fr3:
  speed: 0.2  # rad/s for every joint; the default is 0.6
  # The colour camera's optical frame in the flange's: x, y, z, qx, qy, qz, qw. Calibrate it.
  hand_eye: [0.046, -0.046, 0.06, 0.0, 0.0, 0.38268343, 0.92387953]
  # You vouch that the cell holds nothing but the table, the wall and what is in this box.
  table: 0.0
  wall: -0.45
  object_lower: [0.32, -0.18, 0.0]
  object_upper: [0.68, 0.18, 0.32]
