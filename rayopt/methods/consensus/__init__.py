"""`consensus`: neighbours exchange estimates, and sums over the whole network tune the step."""
