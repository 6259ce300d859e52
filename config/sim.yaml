# A quick simulated mission: trace-recon launch sim config:=config/sim.yaml out:=DIR
# These are the settings of `trace-recon run --config`; docs/settings.md lists them all.
# Launch arguments win over this file.
mission:
  scene: room      # room, flat, tabletop, NAME:SEED for another layout, or a mesh file
  budget: 60       # seconds of planning, mapping and motion
  clock: measured  # modelled charges fixed costs, whatever the machine
camera:
  width: 256
  height: 256
evaluation:
  views: 30        # test views for the scores; 0 skips them
