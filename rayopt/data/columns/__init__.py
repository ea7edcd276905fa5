"""From cells to the numbers of a model: values, kinds, levels and the encoding."""
