# ZED 2, 2i and X, written against zed-ros2-wrapper of July 2026.
#   ros2 launch zed_wrapper zed_camera.launch.py camera_model:=zed2i
# Older wrappers have rgb/image_rect_color and rgb/camera_info instead.
# The ZED poses itself on /tf. On a robot that the stack drives, give its driver publish_tf:=false,
# and ros.pose_topic:=zed/zed_node/odom if the robot is to steer by the ZED's odometry.
camera:
  near: 0.3
  far: 6.0
ros:
  color_topic: zed/zed_node/rgb/color/rect/image
  depth_topic: zed/zed_node/depth/depth_registered
  info_topic: zed/zed_node/rgb/color/rect/camera_info
