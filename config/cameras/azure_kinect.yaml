# Azure Kinect, written against Azure_Kinect_ROS_Driver's humble branch.
#   ros2 launch azure_kinect_ros_driver driver.launch.py color_resolution:=720P \
#     depth_mode:=NFOV_UNBINNED fps:=15
camera:
  near: 0.5
  far: 3.8
ros:
  color_topic: rgb/image_raw
  depth_topic: depth_to_rgb/image_raw
  info_topic: rgb/camera_info
  image_axes: optical  # of rgb_camera_link; the driver's /tf_static says so too
recording:
  color_topic: rgb/image_raw
  image_axes: optical
