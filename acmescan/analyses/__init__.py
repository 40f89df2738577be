"""What builds on a scan, and the simulator."""
