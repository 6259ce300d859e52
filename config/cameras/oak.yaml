# Luxonis OAK-D, written against depthai-ros 2.10. It aligns depth to colour by default.
#   ros2 launch depthai_ros_driver camera.launch.py
# Like the driver's own point cloud, this pairs depth with the rectified colour image.
camera:
  near: 0.4
  far: 4.0
ros:
  color_topic: oak/rgb/image_rect
  depth_topic: oak/stereo/image_raw
  info_topic: oak/rgb/camera_info
recording:
  color_topic: oak/rgb/image_rect
