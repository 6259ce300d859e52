<?xml version="1.0" encoding="UTF-8"?>
<!-- For Fast DDS 3 (Kilted); fastdds2.xml says the same to version 2. The nodes load it unless
     FASTDDS_DEFAULT_PROFILES_FILE is set. It leaves transports and discovery alone. -->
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
