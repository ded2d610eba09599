"""SunSpec over Modbus TCP: register maps, polling, commands, and the simulator as devices."""
