"""`newton`: all agents hold the same x, and send sums over their rows."""
