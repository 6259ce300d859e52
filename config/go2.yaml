# A first, cautious run of a Go2 with a RealSense D435. Read docs/go2.md before it.
#   ros2 launch trace_recon go2.launch.py config:=go2.yaml interface:=NAME box:=... out:=DIR
mission:
  budget: 120
go2:
  speed: 0.2           # m/s; the default is 0.5
  yaw_rate: 0.5        # rad/s; the default is 1
  camera_ahead: 0.33   # measure these three, in metres, to the colour lens
  camera_left: 0.0
  camera_height: 0.35
camera:
  near: 0.3            # depth outside this range measures no surface
  far: 4.0
ros:
  color_topic: camera/camera/color/image_raw
  depth_topic: camera/camera/aligned_depth_to_color/image_raw  # align_depth.enable:=true
  info_topic: camera/camera/color/camera_info
  pose_topic: null     # an Odometry topic of your own SLAM; null takes the robot's odometry
