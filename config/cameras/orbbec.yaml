# Orbbec Gemini 330 series, written against OrbbecSDK_ROS2's v2-main of January 2026.
#   ros2 launch orbbec_camera gemini_330_series.launch.py depth_registration:=true
camera:
  near: 0.25
  far: 4.0
ros:
  color_topic: camera/color/image_raw
  depth_topic: camera/depth/image_raw
  info_topic: camera/color/camera_info
