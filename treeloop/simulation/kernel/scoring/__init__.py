"""The compiled counterpart of `treeloop.scoring`."""
