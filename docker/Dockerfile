# The official ROS image with trace-recon. Build from the repository's root:
#   docker build -f docker/Dockerfile --target cpu -t trace-recon .
FROM ros:kilted-ros-base AS base
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv ros-kilted-rviz2 \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/trace-recon
COPY . .
# rclpy, launch_ros and colcon come from the image.
RUN python3 -m venv --system-site-packages .venv
ENV PATH=/opt/trace-recon/.venv/bin:$PATH
ENTRYPOINT ["/opt/trace-recon/docker/entrypoint.sh"]
CMD ["trace-recon", "doctor"]

FROM base AS cpu
# Without this, pip would bring torch's CUDA build of several GB.
RUN pip install --constraint constraints.txt torch --index-url https://download.pytorch.org/whl/cpu
RUN scripts/setup.sh go2 fr3 && . /opt/ros/kilted/setup.sh && python -m colcon build --base-paths .

FROM base AS cuda
# gsplat compiles its kernels on first use, which takes the toolkit that torch was built with.
COPY --from=nvidia/cuda:13.0.0-devel-ubuntu24.04 /usr/local/cuda-13.0 /usr/local/cuda
ENV CUDA_HOME=/usr/local/cuda PATH=$PATH:/usr/local/cuda/bin NVIDIA_DRIVER_CAPABILITIES=all
RUN scripts/setup.sh go2 fr3 gpu && . /opt/ros/kilted/setup.sh && python -m colcon build --base-paths .
