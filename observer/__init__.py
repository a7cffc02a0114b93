"""The plant side: plant, sensor, quantizer and encoder. Internal: users import `treeloop`."""
