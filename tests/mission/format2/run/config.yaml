mission:
  scene: cell.obj
  robot: go2
  preset: default
  seed: 0
  budget: 9.0
  horizons: null
  clock: modelled
  start:
  - 691234.2
  - 5336789.2
  - 520.0
  up: null
  box: null
  look_around: true
  finish_horizon: false
  view_seconds: 0.2
  barren_horizons: null
  stuck_horizons: 20
  checkpoint_interval: 25.0
camera:
  width: 24
  height: 24
  fov_x_deg: 69.0
  fov_y_deg: 42.0
  near: 0.3
  far: 5.0
free:
  speed: 1.0
  turn_rate: 1.5707963267948966
  great_circles: false
  clearance: 0.15
  vouched_radius: 0.3
go2:
  length: 0.7
  width: 0.31
  height: 0.4
  camera_ahead: 0.33
  camera_left: 0.0
  camera_height: 0.35
  floor: 0.0
  floor_tolerance: 0.02
  floor_gap: 0.2
  speed: 0.5
  acceleration: 1.0
  yaw_rate: 1.0
  yaw_acceleration: 2.5
  clearance: 0.05
  vouched_radius: 0.7
  vouched_floor_radius: 1.3
  blind_height: 0.15
fr3:
  hand_eye:
  - 0.046
  - -0.046
  - 0.06
  - 0.0
  - 0.0
  - 0.38268343
  - 0.92387953
  hand: true
  camera_radius: 0.06
  speed: 0.6
  acceleration: 2.0
  joint_margin: 0.1
  clearance: 0.02
  table: 0.0
  wall: -0.45
  column_radius: 0.16
  column_height: 0.1
  workspace_lower:
  - -0.48
  - -0.7
  - -0.03
  workspace_upper:
  - 0.96
  - 0.7
  - 1.17
  object_lower:
  - 0.32
  - -0.18
  - 0.0
  object_upper:
  - 0.68
  - 0.18
  - 0.32
sim:
  backend: raycast
  depth_noise: 0.01
  drift_distance: 0.0
  drift_yaw_deg: 0.0
  misses_clear: true
  start_at_origin: false
  habitat_python: null
  habitat_timeout: 120.0
voxels:
  size: 0.2
  fine_size: 0.05
  denoise: true
  max_cells: 400000000
surfels:
  backend: auto
  method: adaptive
  max_surfels: 1000
  max_keyframes: 700
  near_plane: 0.02
  low_pass: 0.05
  occlusion_gap: 0.1
  min_scale: 0.001
  max_scale: 0.05
  max_aspect: 8.0
  seed_spacing: 0.04
  seed_pixels: 2
  min_seed_spacing: 0.004
  detail: 0.015
  train_while_moving: true
  views_per_keyframe: 1.0
  steps_per_horizon: 12
  newest_views: 8
  older_views: 12
  prune_every: 20
  exposure: false
  depth_weight: 0.2
  consistency_weight: 0.1
  smoothness_weight: 0.1
  color_knee: 0.1
  centre_rate: 0.0006
  rotation_rate: 0.015
  scale_rate: 0.04
  opacity_rate: 0.05
  color_rate: 0.004
  settling_steps: 40.0
  confidence_range: 5.0
  mesh_from_depth: false
  mesh_voxel: 0.06
  mesh_truncation: 5.0
tracking:
  clean_depth: false
  correct_poses: false
  cell: 0.08
  min_constraint: 0.005
planner:
  name: trace
  start_up: false
  trace:
    waypoints: 10
    step_seconds: 0.6
    views_per_step: 2
    starts: 6
    iterations: 24
    targets: 384
    depletion: 0.9
    occlusion: true
    whole_frustum: true
    geodesic_weight: 0.5
    refinement: 0.08
    new_sides: 0.02
    give_up: true
  paper:
    waypoints: 9
    iterations: 40
    rate: 0.05
    footprint_depths:
    - 0.5
    - 1.0
    - 1.5
    - 2.0
    - 2.5
    footprint_sigma: 0.25
    attenuation: 15.0
    depletion: 0.6
    repulsion_sigma: 0.3
    gaze_weight: 2.0
    translation_weight: 5.0
    turning_weight: 0.5
    hard_cut: false
    fine_clearance: true
  baselines:
    safe_paths: true
    candidates: 100
    targeted: 30
    nearest: 0.7
    farthest: 2.5
    nearby: 0.5
    resolution: 0.25
    exploration_weight: 1000.0
    path_weight: 0.5
    fisher_prior: 100000.0
gate:
  enabled: true
  lookahead: 1.0
  retreat: 0.5
  recoveries: 4
driver:
  rate: 50.0
  frame_timeout: 0.4
  state_timeout: 0.3
  tracking_error: 0.08
  progress_timeout: 3.0
  connect_timeout: 5.0
evaluation:
  views: 3
  protocol: reachable
  samples: 1000
  tolerance: 0.02
  lpips: true
recording:
  intrinsics: null
  distortion: null
  depth_scale: null
  holdout: 0
  pair_tolerance: 0.025
  pose_gap: 0.5
  pose_axes: optical
  invert_poses: false
  mounting: null
  color_topic: null
  depth_topic: null
  info_topic: null
  pose_topic: null
  world_frame: null
  check: true
  refine: drift
  max_coarsening: 4
  keyframe_spacing: 0.04
  views_per_keyframe: 25.0
ros:
  color_topic: /camera/camera/color/image_raw
  depth_topic: /camera/camera/aligned_depth_to_color/image_raw
  info_topic: /camera/camera/color/camera_info
  pose_source: auto
  pose_topic: null
  odometry_frame: odom
  pair_tolerance: 0.02
  silence: 2.0
  hold_after: 0.5
  lost_after: 4.0
  patience: 120.0
  leniency: 20.0
