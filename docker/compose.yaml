# docker compose -f docker/compose.yaml run --rm cpu       a simulated mission, into runs/docker
# docker compose -f docker/compose.yaml run --rm cuda ros2 launch trace_recon go2.launch.py ...
x-common: &common
  network_mode: host  # DDS discovery, and the robots' links
  ipc: host           # DDS through shared memory
  init: true
  stop_signal: SIGINT
  stop_grace_period: 15m  # time to mesh and save
  ulimits: {rtprio: 99, memlock: -1}  # the FR3's real-time control loop
  environment:  # each is passed on if the host sets it
    - DISPLAY
    - ROS_DOMAIN_ID
    - ROS_AUTOMATIC_DISCOVERY_RANGE
    - ROS_LOCALHOST_ONLY
    - ROS_STATIC_PEERS
    - ROS_DISCOVERY_SERVER
    - RMW_IMPLEMENTATION
    - FASTDDS_BUILTIN_TRANSPORTS
    - CYCLONEDDS_URI
    - ZENOH_CONFIG_OVERRIDE
  volumes:
    - ../runs:/runs
    - ./compose.yaml:/run/owned:ro  # the entry point becomes this file's owner
    - cache:/cache                  # compiled kernels
    - /tmp/.X11-unix:/tmp/.X11-unix
  command: ros2 launch trace_recon sim.launch.py config:=config/sim.yaml out:=/runs/docker

services:
  cpu:
    <<: *common
    build: {context: .., dockerfile: docker/Dockerfile, target: cpu}
  cuda:
    <<: *common
    build: {context: .., dockerfile: docker/Dockerfile, target: cuda}
    gpus: all

volumes:
  cache:
