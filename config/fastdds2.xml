<?xml version="1.0" encoding="UTF-8"?>
<!-- fastdds.xml in the words of Fast DDS 2 (Humble, Jazzy). The nodes load it unless
     FASTRTPS_DEFAULT_PROFILES_FILE is set. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <data_writer profile_name="trace_recon" is_default_profile="true">
      <times>
        <!-- How soon a lost packet is noticed. With the default of 3 s, each loss stalls a map. -->
        <heartbeatPeriod>
          <sec>0</sec>
          <nanosec>20000000</nanosec>
        </heartbeatPeriod>
      </times>
    </data_writer>
  </profiles>
</dds>
