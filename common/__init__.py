"""What the three nodes share. Internal: users import `treeloop`."""
