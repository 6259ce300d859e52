# A camera that someone carries: trace-recon launch live config:=config/live.yaml out:=DIR
mission:
  budget: null       # until trace/stop or Ctrl-C; a number stops after so many seconds
ros:
  pose_source: auto  # poses if there are any; none goes by the images alone
