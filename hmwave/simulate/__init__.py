"""Running simulators: functions, commands and tables, here or on a cluster."""
