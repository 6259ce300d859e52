# RealSense D435 and D435i, written against realsense-ros of October 2024.
#   ros2 launch realsense2_camera rs_launch.py align_depth.enable:=true enable_sync:=true
camera:
  near: 0.3
  far: 4.0
ros:
  color_topic: camera/camera/color/image_raw
  depth_topic: camera/camera/aligned_depth_to_color/image_raw
  info_topic: camera/camera/color/camera_info
