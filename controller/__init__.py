"""The far side: decoders, estimators and the control law. Internal: users import `treeloop`."""
