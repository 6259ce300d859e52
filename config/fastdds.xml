<?xml version="1.0" encoding="UTF-8"?>
<!-- The nodes load this unless FASTDDS_DEFAULT_PROFILES_FILE is set. It leaves transports and
     discovery alone. It is written for Fast DDS 3; version 2 reads another variable. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <data_writer profile_name="trace_recon" is_default_profile="true">
      <times>
        <!-- How soon a lost packet is noticed. With the default of 3 s, each loss stalls a map. -->
        <heartbeat_period>
          <sec>0</sec>
          <nanosec>20000000</nanosec>
        </heartbeat_period>
      </times>
    </data_writer>
  </profiles>
</dds>
