# The official ROS image with trace-recon, for x86-64 or aarch64. Build from the repository's root:
#   docker build -f docker/Dockerfile --target cpu -t trace-recon .
FROM ros:jazzy-ros-base AS base
# The container must use the host's middleware, so it has all three.
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv ros-jazzy-rviz2 \
        ros-jazzy-rmw-cyclonedds-cpp ros-jazzy-rmw-zenoh-cpp \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/trace-recon
COPY . .
# rclpy, launch_ros and colcon come from the image.
RUN python3 -m venv --system-site-packages .venv
ENV PATH=/opt/trace-recon/.venv/bin:$PATH TRACE_PYTHON=/opt/trace-recon/.venv/bin/python
ENTRYPOINT ["/opt/trace-recon/docker/entrypoint.sh"]
CMD ["trace-recon", "doctor"]

FROM base AS cpu
RUN docker/install.sh

FROM base AS cuda
# gsplat compiles its kernels on first use, which takes the toolkit that torch was built with.
COPY --from=nvidia/cuda:13.0.0-devel-ubuntu24.04 /usr/local/cuda-13.0 /usr/local/cuda
ENV CUDA_HOME=/usr/local/cuda PATH=$PATH:/usr/local/cuda/bin NVIDIA_DRIVER_CAPABILITIES=all
RUN docker/install.sh gpu
