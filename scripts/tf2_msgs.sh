#!/usr/bin/env bash
# Builds the one message of tf2_msgs that /tf carries, for an environment whose ROS comes from PyPI.
# No wheel has it. A packaged ROS does, and needs none of this.
#
#   scripts/tf2_msgs.sh PYTHON          into PYTHON's environment
#   scripts/tf2_msgs.sh PYTHON FOLDER   into FOLDER, to be put on PYTHONPATH
#
# It needs cmake, make, g++ and Python's headers, and returns at once if tf2_msgs works already.
set -euo pipefail
python=$(realpath --no-symlinks "$(command -v "${1:?name the Python that has rclpy}")")
ask() { "$python" -c "import sys, sysconfig, importlib.metadata as metadata; print($1)"; }
target=$(realpath -m "${2:-$(ask 'sysconfig.get_path("platlib")')}")
works() {
  PYTHONPATH=$target "$python" -c '
from rclpy.serialization import serialize_message
from tf2_msgs.msg import TFMessage
serialize_message(TFMessage())'
}
works 2>/dev/null && exit 0

tools=(ament-{package,cmake,cmake-core,cmake-ros,cmake-include-directories})
tools+=(rosidl-{core,default}-generators)
case $(ask 'metadata.version("ros-rclpy")' 2>/dev/null) in
  7.*) wheels=ros-jazzy tools+=(ament-cmake-{gmock,gtest,pytest,test} python-cmake-module) ;;
  9.*) wheels=ros tools+=(ament-cmake-ros-core) ;;
  *) echo "tf2_msgs: $python has neither Jazzy's nor Kilted's rclpy from PyPI" >&2 && exit 1 ;;
esac
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# The generators go into a prefix of their own, and what the environment holds stays as it is.
"$python" -m pip list --format=freeze >held.txt
"$python" -m pip install --quiet --no-compile --no-warn-script-location --constraint held.txt \
  --prefix tools "catkin-pkg~=1.0" setuptools "${tools[@]/#/$wheels-}"
site=lib/python$(ask 'sysconfig.get_python_version()')/site-packages
export PYTHONPATH=$work/tools/$site AMENT_PREFIX_PATH=$work/tools:$(ask sys.prefix)
export CMAKE_PREFIX_PATH=$AMENT_PREFIX_PATH

mkdir msg
echo 'geometry_msgs/TransformStamped[] transforms' >msg/TFMessage.msg
cat >package.xml <<'END'
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.1</version>
  <description>TFMessage alone.</description>
  <maintainer email="trace-recon@example.invalid">trace-recon</maintainer>
  <license>Apache-2.0</license>
  <depend>geometry_msgs</depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
END
cat >CMakeLists.txt <<'END'
cmake_minimum_required(VERSION 3.21)
project(tf2_msgs C CXX)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
rosidl_generate_interfaces(tf2_msgs msg/TFMessage.msg DEPENDENCIES geometry_msgs)
ament_package()

# The wheels name include folders of the machine that built them.
get_directory_property(imported IMPORTED_TARGETS)
foreach(target ${imported})
  get_property(folders TARGET ${target} PROPERTY INTERFACE_INCLUDE_DIRECTORIES)
  foreach(folder ${folders})
    if(NOT EXISTS ${folder})
      list(REMOVE_ITEM folders ${folder})
    endif()
  endforeach()
  set_property(TARGET ${target} PROPERTY INTERFACE_INCLUDE_DIRECTORIES ${folders})
endforeach()
END
{
  cmake -S . -B build -DBUILD_TESTING=OFF -DPython3_EXECUTABLE="$python" \
    -DCMAKE_INSTALL_PREFIX="$work/built" -DCMAKE_INSTALL_RPATH='$ORIGIN' &&
    cmake --build build --parallel 2 --target install
} >log 2>&1 || { tail -n 40 log >&2; exit 1; }

package=built/$site/tf2_msgs
cp built/lib/*.so "$package"
cat >"$package/__init__.py" <<'END'
import ctypes
import pathlib

# ROS opens these by name alone, which finds them only if they are loaded already.
for _library in pathlib.Path(__file__).parent.glob("libtf2_msgs__rosidl_typesupport_*_c.so"):
    ctypes.CDLL(str(_library))
END
mkdir -p "$target"
rm -rf "$target/tf2_msgs"
mv "$package" "$target"
works
