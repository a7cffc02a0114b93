"""The bad link, in both directions. Internal: users import `treeloop`."""
