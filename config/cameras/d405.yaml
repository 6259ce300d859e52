# RealSense D405, written against realsense-ros of October 2024.
#   ros2 launch realsense2_camera rs_launch.py align_depth.enable:=true enable_sync:=true
# Drivers since late 2025 call the colour topic color/image_raw: give that as ros.color_topic.
camera:
  near: 0.07
  far: 0.7
ros:
  color_topic: camera/camera/color/image_rect_raw
  depth_topic: camera/camera/aligned_depth_to_color/image_raw
  info_topic: camera/camera/color/camera_info
  rectified: false  # whatever the topic's name says
recording:
  rectified: false
