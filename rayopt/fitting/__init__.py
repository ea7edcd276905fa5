"""The one way to fit and to predict, for the commands, the workloads and the estimators alike."""
