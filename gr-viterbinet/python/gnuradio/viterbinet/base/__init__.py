"""What every layer uses: errors, constellations, compilation and safe file writing."""
