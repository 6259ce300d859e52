from trace_mission.cli import main

main()
