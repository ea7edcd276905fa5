"""Choosing, during set-up, the coordinates, the costs' scale, and a flow's gains and step."""
