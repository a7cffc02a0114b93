"""What a link does to packets. Each kind is a `Link`, named in `common.scenario.kinds`."""
