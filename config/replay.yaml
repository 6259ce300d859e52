# A bag mapped by the nodes: trace-recon launch replay config:=config/replay.yaml bag:=PATH out:=DIR
mission:
  budget: null       # play it all; a number stops after about so many seconds
recording:           # null takes what the bag offers; name a topic only where it has several
  color_topic: null
  depth_topic: null
  pose_topic: null   # null reads /tf and /tf_static
tracking:
  correct_poses: true  # false keeps the recorded poses
