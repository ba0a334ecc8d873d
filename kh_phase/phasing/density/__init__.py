"""What phasing does with a map: recycling, the Patterson function, and symmetry from phases."""
